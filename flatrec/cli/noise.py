"""flatrec noise."""

from pathlib import Path
from typing import Any

import click

from flatrec.cli import options
from flatrec.cli.console import print_table
from flatrec.cli.options import option

_OWN: options.Group = [
    option("n1", bool, None, "Also N1; a few seconds for each estimator."),
    option("curl", bool, None, "Also the curl estimators."),
    option("fsky", float, "X", "Sky fraction for the signal-to-noise of C^φφ. [default: 1]"),
    option("plot", bool, None, "Also draw the curves, in a PNG file beside the table."),
]
_SHOWN = (10, 100, 1000)


@click.command("noise")
@options.with_options(
    options.output("out/noise.ecsv", "ECSV file, or a folder for noise.ecsv.", "FILE"),
    _OWN,
    options.estimator("A comma list. [default: gmv]"),
    options.EXPERIMENT,
    options.FIELDS,
)
def command(out: Path | None, overwrite: bool | None, **values: Any) -> None:
    """Forecast N0 and N1 at every integer L, as raw C_L^φφ.

    With no experiment, SO is used.
    """
    from flatrec.biases.curves import noise_curves
    from flatrec.filtering.model import Covariance
    from flatrec.io.output import Output, write_atomically
    from flatrec.reconstruct.analysis import named_values, plain
    from flatrec.report.page import Table, noise_sentence, png
    from flatrec.report.plots import label, noise_figure
    from flatrec.report.tables import write_noise
    from flatrec.settings import Settings

    settings, path = Settings(options.given(values)), out or Path("out")
    path = path / "noise.ecsv" if path.is_dir() or not path.suffix else path
    names = [path.name, *[f"{path.stem}.png"] * settings.get("plot", False)]
    output = Output(path.parent, names, overwrite=bool(overwrite), inputs=options.files_among(values.values()))
    spectra, experiment, last = (settings.spectra(), settings.experiment(default="so"), settings.method().lmax_phi)
    chosen = {"weights": settings.get("weights", "gradient"), "fields": settings.get("fields")}
    click.echo(noise_sentence(Covariance.of(spectra, experiment, chosen["fields"])))
    settings.warn_of_unused(settings.names("gmv"), experiment)
    curves = noise_curves(
        spectra,
        experiment,
        settings.names("gmv"),
        n1=settings.get("n1", False),
        curl=settings.get("curl", False),
        L=last and range(2, last + 1),
        options=settings.options(),
        **chosen,
    )
    fsky, shown = settings.get("fsky", 1.0), [L for L in _SHOWN if curves.L[-1] >= L]
    ratios = {name: curves.signal_to_noise(name, fsky) for name in curves.n0 if not name.endswith("_curl")}
    with output as staging:
        described = plain({"spectra": spectra, **chosen, **experiment.settings, **named_values(settings.options())})
        write_noise(staging / path.name, curves, {"settings": described, "fsky": fsky, "signal_to_noise": ratios})
        for name in names[1:]:
            write_atomically(staging / name, png(noise_figure(curves)))
    rows = [
        [label(name), *(f"{n0[L - 2] * L**4 / 4:.3e}" for L in shown), f"{ratios[name]:.1f}" if name in ratios else ""]
        for name, n0 in curves.n0.items()
    ]
    print_table(Table(["Estimator", *(f"N0^κκ({L})" for L in shown), f"S/N for fsky = {fsky:g}"], rows))
    click.echo(f"Wrote {' and '.join(str(path.parent / name) for name in names)}")
