"""flatrec reconstruct."""

from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from flatrec.cli import options
from flatrec.cli.console import print_table, progress_bar, warned
from flatrec.cli.options import option
from flatrec.cli.ranks import on_ranks
from flatrec.errors import InputError
from flatrec.estimators.names import is_map

if TYPE_CHECKING:
    from flatrec.cli.inputs import Inputs
    from flatrec.montecarlo.bandpowers import Bandpowers
    from flatrec.reconstruct.reconstructor import Reconstructor
    from flatrec.reconstruct.result import Lensing
    from flatrec.settings import Settings

_OWN: options.Group = [
    option(
        "sims",
        int,
        "N",
        "Debias the map and its bandpowers with this many simulated skies, 8 or more. "
        "To extend a run, raise it and give --overwrite: the finished skies are kept.",
    ),
    option("sim-maps", str, "PATTERN", "Use your own simulations instead: files, as in 'sims/*.fits'.", multiple=True),
    option("sim-kappas", str, "PATTERN", "Their true κ, in the same order, for the normalisation.", multiple=True),
    option("splits", bool, None, "Each MAP is a noise split: give the cross-only spectrum."),
    option("cleaned", click.Path(path_type=Path), "FILE", "Second temperature map, for NAME+cleaned."),
]
_MAPS = {
    "phi.fits": ("phi", "lensing potential, unit response"),
    "kappa.fits": ("kappa", "convergence, unit response"),
    "phi_wiener.fits": ("wiener", "Wiener-filtered lensing potential"),
}
_RECORD = "convergence.ecsv"
_OPTIONAL = _RECORD, "convergence.png", "bandpowers.png", "spectra.png"
_NO_MEAN_FIELD = "The map is periodic and of even depth, so it has no mean field."
_ITERATED = "phi_wiener.fits is the most probable φ, mean field allowed for; phi.fits is that over C / (C + N0)."
_MEAN_FIELD = "The mean field of the edges, mask and depth is still in the maps; --sims N subtracts it."


@click.command("reconstruct")
@click.argument("maps", metavar="MAP...", nargs=-1, required=True, type=click.Path(path_type=Path))
@options.with_options(
    options.output("out/reconstruction"),
    options.estimator("[default: gmv]", "map"),
    options.READING,
    options.EXPERIMENT,
    options.FIELDS,
    options.METHOD,
    _OWN,
    options.MONTE_CARLO,
)
@on_ranks
def command(
    maps: tuple[Path, ...], out: Path | None, overwrite: bool | None, executor: Executor | None, **values: Any
) -> None:
    """Estimate φ and κ from CMB maps.

    MAP is a FITS, .npy or .npz file of T, of Q and U, or of T, Q and U; or one file for each.
    """
    from flatrec.cli.inputs import expanded, read_inputs, reconstructor_for
    from flatrec.io.output import Output
    from flatrec.report.page import REPORT
    from flatrec.report.reconstruction import amplitude_sentence, bandpower_table
    from flatrec.report.tables import BANDPOWER_FILES
    from flatrec.settings import Settings

    values |= {name: expanded(values[name]) or None for name in ("sim_maps", "sim_kappas")}
    settings, folder = Settings(options.given(values)), out or Path("out/reconstruction")
    estimator = settings.get("estimator", "gmv")
    debias = "sims" in settings or "sim_maps" in settings
    if not debias and (needy := settings.given(("splits", "sim_kappas", "bins", "seed"))):
        raise InputError(
            f"--{next(iter(needy)).replace('_', '-')} is for bandpowers, which need simulations. Add --sims N."
        )
    names = [*_MAPS, "noise.ecsv", REPORT, *BANDPOWER_FILES * debias, *[_RECORD] * is_map(estimator)]
    output = Output(
        folder,
        names,
        overwrite=bool(overwrite),
        inputs=options.files_among([maps, *values.values()]),
        outdated=[*BANDPOWER_FILES, *_OPTIONAL],
    )
    settings.experiment()

    groups = [[path] for path in maps] if "splits" in settings else [list(maps)]
    if "cleaned" in settings:
        groups, estimator = [*groups, [settings.get("cleaned")]], f"{estimator}+cleaned"
    inputs = read_inputs(settings, groups)
    reconstructor = reconstructor_for(settings, inputs, estimator)
    result = None
    if debias:
        result = _bandpowers(reconstructor, inputs, settings, folder / "sims", bool(overwrite), executor)
        lensing, lead = result.lensing, amplitude_sentence(result)
    else:
        cleaned = inputs.versions[-1] if "cleaned" in settings else None
        with progress_bar("Iterating") as progress:
            lensing = reconstructor(inputs.versions[0], cleaned=cleaned, progress=progress)
        lead = _ITERATED if reconstructor._iterative else _NO_MEAN_FIELD if inputs.footprint.whole else _MEAN_FIELD
    with output as staging:
        _write(staging, reconstructor, inputs, lensing, result, lead)
    if result is not None:
        print_table(bandpower_table(result))
    click.echo(f"{lead}\nWrote {', '.join(names)} in {folder}")


def _bandpowers(
    reconstructor: "Reconstructor",
    inputs: "Inputs",
    settings: "Settings",
    folder: Path,
    overwrite: bool,
    executor: Executor | None,
) -> "Bandpowers":
    from flatrec.montecarlo.bandpowers import Simulations, debiased
    from flatrec.montecarlo.runner import Resources

    own = settings.get("sim_maps", [])
    if own and settings.get("sims", len(own)) != len(own):
        raise InputError(f"--sim-maps matches {len(own)} files, which sets their number. Leave out --sims.")
    if "splits" in settings and len(inputs.versions) == 1:
        raise InputError("--splits takes one file for each split, four or more. Give them all as MAP.")
    simulations = Simulations(
        settings.get("sims", 0),
        settings.get("seed", 0),
        tuple(own),
        tuple(settings.get("sim_kappas", ())),
        settings.reader(),
    )
    versions = inputs.versions if "splits" in settings else inputs.versions[:1]
    with progress_bar("Simulating") as progress:
        resources = Resources(settings.get("workers"), executor, progress)
        return debiased(reconstructor, versions, None, simulations, settings.get("bins"), resources, folder, overwrite)


def _write(
    folder: Path,
    reconstructor: "Reconstructor",
    inputs: "Inputs",
    lensing: "Lensing",
    result: "Bandpowers | None",
    lead: str,
) -> None:
    from flatrec.io.maps import write_map
    from flatrec.io.output import write_ecsv
    from flatrec.report.page import write_report
    from flatrec.report.reconstruction import bandpower_section, convergence_sections, map_section, raw_section
    from flatrec.report.tables import write_bandpowers, write_noise

    analysis = reconstructor._analysis
    described = inputs.described | analysis.settings | {"mean_field_subtracted": result is not None}
    if lensing.convergence is not None:
        described |= {"estimator": "map", "mean_field_subtracted": True}
    for name, (attribute, content) in _MAPS.items():
        write_map(
            folder / name, getattr(lensing, attribute), inputs.geometry, content=content, unit="", settings=described
        )
    curves = reconstructor._curves()
    write_noise(folder / "noise.ecsv", curves, {"settings": described})
    data = inputs.versions[0]
    sections = [
        map_section(
            analysis.footprint,
            data[0],
            "Q" if len(data) == 2 else "T",
            lensing._to_map(lensing._wiener() * analysis.out.l**2 / 2),
        )
    ]
    if lensing.convergence is not None:
        write_ecsv(folder / _RECORD, lensing.convergence, meta={"settings": described})
        sections += convergence_sections(lensing.convergence)
    elif result is None:
        modes = [lensing._modes, *[lensing._curl() for _ in list(curves.n0)[1:]]]
        sections.append(raw_section(analysis, dict(zip(curves.n0, modes, strict=True)), curves))
    else:
        write_bandpowers(folder, result, described)
        sections.append(bandpower_section(result))
    title = f"Lensing of {inputs.described['maps']}"
    write_report(folder, title, sections, lead=lead, notes=[*inputs.notes, *warned], settings=described)
