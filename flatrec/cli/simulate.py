"""flatrec simulate."""

from pathlib import Path
from typing import Any

import click

from flatrec.cli import options
from flatrec.cli.options import option
from flatrec.errors import InputError

_OWN: options.Group = [
    option("index", int, "N", "Which sky of this seed. [default: 0]"),
    option("r", float, "R", "Tensor-to-scalar ratio of primordial B modes. [default: 0]"),
    option("accuracy", float, "X", "Relative rms error of the lensing. [default: 1e-5]"),
    option("splits", int, "N", "Also write this many noise splits, whose mean is the observed map."),
    option("curved", bool, None, "Cut the patch from a full sky lensed by lenspyx; this takes minutes."),
    option("centre", str, "RA,DEC", "Centre of the patch in degrees. [default: 0,0]"),
    option("projection", str, "CODE", "CAR (default), CEA, TAN, ZEA or SFL."),
]


@click.command("simulate")
@options.with_options(
    options.output("out/simulation"),
    options.SEED,
    _OWN,
    options.EXPERIMENT,
    options.PATCH,
    options.SOURCES,
    options.THREADS,
)
def command(out: Path | None, overwrite: bool | None, **values: Any) -> None:
    """Write one lensed, observed sky with its true φ and κ.

    With no experiment, SO is used. A mask or ivar file sets the patch.
    """
    from flatrec.io.maps import write_map
    from flatrec.io.output import Output
    from flatrec.settings import Settings

    settings = Settings(options.given(values))
    splits = [f"split_{number + 1}" for number in range(settings.get("splits", 0))]
    names = ["observed", "phi", "kappa", *splits, *[name for name in ("mask", "ivar") if settings.makes_up(name)]]
    folder, inputs = out or Path("out/simulation"), options.files_among(values.values())
    output = Output(folder, [f"{name}.fits" for name in names], overwrite=bool(overwrite), inputs=inputs)
    geometry, maps, described = _simulated(settings)
    contents = {
        "phi": ("true lensing potential", ""),
        "kappa": ("true convergence", ""),
        "mask": ("mask", ""),
        "ivar": ("inverse variance", "uK^-2"),
    }
    with output as staging:
        for name, data in zip(names, maps, strict=True):
            content, unit = contents.get(name, ("simulated CMB with beam and noise", "uK"))
            write_map(staging / f"{name}.fits", data, geometry, content=content, unit=unit, settings=described)
    click.echo(f"Wrote {', '.join(f'{name}.fits' for name in names)} in {folder}")


def _simulated(settings: Any) -> tuple[Any, list[Any], dict[str, Any]]:
    """The geometry, the maps in the order of their files, and the settings for their headers."""
    from flatrec.reconstruct.analysis import plain
    from flatrec.simulation.curved import CurvedSky
    from flatrec.simulation.simulator import Simulation, Simulator
    from flatrec.sky.remap import DEFAULT_ACCURACY

    experiment, sources = settings.experiment(default="so"), settings.sources()
    spectra = settings.spectra().with_tensors(settings.get("r", 0.0))
    curved = settings.get("curved", False)
    if curved and (sources or settings.get("splits") or settings.get("periodic")):
        raise InputError("A curved sky has no sources or splits, and is not periodic. Leave those options out.")
    geometry, footprint = settings.patch(experiment, periodic=not curved)
    seed, index = settings.get("seed", 0), settings.get("index", 0)
    method = {"accuracy": settings.get("accuracy", DEFAULT_ACCURACY), "threads": settings.method().threads}
    if curved:
        footprint.grid.require(max(experiment.range(field)[1] for field in experiment.fields))
        sphere = CurvedSky(spectra, experiment, seed=seed, index=index, **method)
        maps = list(sphere.patches([geometry], footprint)[0])
    else:
        sky = Simulation(Simulator(footprint, spectra, experiment, sources=sources, **method)(seed, index))
        maps = [sky.observed, sky.phi, sky.kappa, *(sky.splits(settings.get("splits")) if "splits" in settings else [])]
    if settings.makes_up("mask"):
        maps.append(footprint.seen.astype(float))
    if settings.makes_up("ivar"):
        maps.append(footprint.ivar[0])
    own = {"seed": seed, "index": index, "r": settings.get("r"), "curved": curved, "accuracy": method["accuracy"]}
    return (
        geometry,
        maps,
        plain(own | {"spectra": spectra, "footprint": footprint, "sources": sources} | experiment.settings),
    )
