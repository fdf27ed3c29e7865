"""Reading the maps of a command, and saying what was assumed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from glob import glob
from pathlib import Path
from typing import Any

import click
import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.estimators.names import split_list
from flatrec.filtering.model import STOKES, select_stokes
from flatrec.instrument.footprint import Footprint
from flatrec.io.geometry import Geometry
from flatrec.reconstruct.data import footprint_of, mean_of_splits
from flatrec.reconstruct.plausibility import check_maps
from flatrec.reconstruct.reconstructor import Reconstructor
from flatrec.report.page import noise_sentence
from flatrec.settings import METHOD, Settings


@dataclass(frozen=True)
class Inputs:
    """`versions` are the maps (n, ny, nx) of each group of files; `notes` were printed, and go in the report."""

    versions: list[Array]
    geometry: Geometry
    footprint: Footprint
    notes: list[str]
    described: dict[str, Any]


def read_inputs(settings: Settings, groups: Sequence[Sequence[Path]]) -> Inputs:
    """Each group of files holds one version of the data: all of it, a split, or a cleaned temperature."""
    read = [settings.reader()(group) for group in groups]
    had_temperature = len(read[0].data) != 2
    if wanted := settings.get("fields", kind=str):
        read = [replace(maps, data=select_stokes(maps.data, wanted)) for maps in read]
    geometry = read[0].geometry
    footprint = footprint_of(geometry, read, **settings.given(("mask", "ivar")))
    if had_temperature and wanted == "qu":
        footprint.require_ivar_of_p()
    (ny, nx), (dy, dx) = geometry.shape, geometry.pixel_arcmin
    area = footprint.seen.mean() * footprint.grid.area / np.radians(1) ** 2
    shape = (
        "periodic" if geometry.periodic else f"a cut-out that departs from flatness by up to {geometry.flatness:.1%}"
    )
    notes = [
        f"{STOKES[len(read[0].data)].upper()} on {ny} × {nx} pixels of {dy:.4g} × {dx:.4g} arcmin, {shape}; "
        f"{area:.4g} deg² are observed.",
        *dict.fromkeys(note for maps in read for note in maps.notes),
    ]
    for note in notes:
        click.echo(note)
    described = {"maps": ", ".join(path.name for group in groups for path in group)}
    return Inputs([maps.data for maps in read], geometry, footprint, notes, described)


def reconstructor_for(settings: Settings, inputs: Inputs, estimator: str) -> Reconstructor:
    """Maps that cannot be what the experiment describes are refused before the set-up."""
    experiment, footprint, stokes = settings.experiment(), inputs.footprint, STOKES[len(inputs.versions[0])]
    analysis = settings.analysis(footprint, experiment, (), stokes)
    footprint.grid.require(analysis.covariance.lmax)
    settings.warn_of_unused([estimator, *split_list(settings.get("harden", ()))], experiment, footprint)
    inputs.notes.append(noise_sentence(analysis.covariance))
    click.echo(inputs.notes[-1])
    # The experiment describes the mean of splits: each alone is noisier.
    described = mean_of_splits(inputs.versions) if "splits" in settings else inputs.versions[0]
    check_maps(described, footprint, analysis.covariance, refuse=True)
    reconstructor = Reconstructor(
        footprint.grid,
        analysis.spectra,
        experiment,
        estimator,
        harden=settings.get("harden", ()),
        weights=analysis.weights,
        options=analysis.options,
        mask=footprint.mask,
        ivar=footprint.ivar,
        periodic=footprint.periodic,
        fields=stokes,
        **settings.given((*METHOD, "iterations")),
    )
    reconstructor._checked = True
    return reconstructor


def expanded(patterns: Iterable[str]) -> list[str]:
    """The files that match each pattern, in the order of their names."""
    files = []
    for pattern in patterns:
        matches = [pattern] if Path(pattern).is_file() else sorted(glob(pattern))  # noqa: PTH207
        if not matches:
            raise InputError(f"No file matches {pattern}. Check the pattern, and put it in quotes.")
        files += matches
    return files
