"""flatrec delens."""

from pathlib import Path
from typing import Any

import click

from flatrec.cli import options
from flatrec.cli.console import print_table, progress_bar, warned
from flatrec.cli.options import option

_OWN: options.Group = [
    option("tracer", str, "FILE", "Map of an external tracer, on the same pixels. Repeat it for more.", multiple=True),
    option("remap", bool, None, "Also write remapped.fits: T and E delensed by inverse remapping."),
]
_MAPS = {
    "phi_wiener.fits": ("wiener", "Wiener-filtered lensing potential", ""),
    "template.fits": ("template", "Q and U of the lensing B template, with the beam", "uK"),
    "delensed.fits": ("delensed", "Q and U less the template", "uK"),
    "remapped.fits": ("remapped", "maps delensed by inverse remapping", "uK"),
}


@click.command("delens")
@click.argument("maps", metavar="MAP...", nargs=-1, required=True, type=click.Path(path_type=Path))
@options.with_options(
    options.output("out/delensing"),
    options.estimator("[default: gmv]", "map"),
    options.DELENSING,
    options.TRACER_SPECTRA,
    _OWN,
    options.READING,
    options.EXPERIMENT,
    options.FIELDS,
    options.SOLVER,
)
def command(maps: tuple[Path, ...], out: Path | None, overwrite: bool | None, **values: Any) -> None:
    """Subtract a template of the lensing B modes from Q and U.

    MAP is a FITS, .npy or .npz file of Q and U, or of T, Q and U; or one file for each.
    """
    from flatrec.cli.inputs import read_inputs, reconstructor_for
    from flatrec.delensing.delenser import Delenser
    from flatrec.io.maps import read_scalar, write_map
    from flatrec.io.output import Output, write_ecsv
    from flatrec.reconstruct.analysis import plain
    from flatrec.report.delensing import map_sections, residual_table
    from flatrec.report.page import REPORT, write_report
    from flatrec.report.reconstruction import convergence_sections
    from flatrec.settings import Settings

    settings, folder = Settings(options.given(values)), out or Path("out/delensing")
    images = list(_MAPS)[: 4 if "remap" in settings else 3]
    names = [*images, "residual.ecsv", REPORT]
    output = Output(
        folder,
        names,
        overwrite=bool(overwrite),
        inputs=options.files_among([maps, *values.values()]),
        outdated=[*_MAPS, "convergence.png"],
    )
    settings.experiment()
    inputs = read_inputs(settings, [maps])
    tracers = [read_scalar(path, inputs.geometry, missing=float("nan")) for path in settings.get("tracer", ())]
    chosen = settings.given(("lmax_template", "exclude_b")) | {"tracers": settings.tracers()}
    delenser = Delenser(reconstructor_for(settings, inputs, settings.get("estimator", "gmv")), **chosen)
    with progress_bar("Iterating") as progress:
        result = delenser(inputs.versions[0], tracers=tracers, progress=progress)

    plan, residual = delenser._engine.plan, result.residual
    described = inputs.described | plan.analysis.settings | plain({"estimator": plan.name} | plan.settings)
    share = delenser.forecast.share(0, plan.lmax_template)
    lead = f"The template is forecast to leave {share:.0%} of the lensing BB up to l = {plan.lmax_template}."
    if not plan.exclude_b:
        lead += " These B modes were used in φ, so the measured residual and any tensors are biased low."
    with output as staging:
        for name in images:
            attribute, content, unit = _MAPS[name]
            write_map(
                staging / name,
                getattr(result, attribute),
                inputs.geometry,
                content=content,
                unit=unit,
                settings=described,
            )
        meta = {"unit": "raw C_l^BB in uK^2, less the model's noise", "forecast_share": share, "settings": described}
        write_ecsv(staging / "residual.ecsv", residual._asdict(), meta=meta)
        sections = [*map_sections(result), *convergence_sections(result.convergence)]
        title = f"Delensing of {inputs.described['maps']}"
        write_report(staging, title, sections, lead=lead, notes=[*inputs.notes, *warned], settings=described)
    print_table(residual_table(residual))
    click.echo(f"{lead}\nWrote {', '.join(names)} in {folder}")
