"""From the tiles' records to the results that a flat patch gives."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import partial

import numpy as np

from flatrec.alm import lmax_of, multipoles, power_of, truncated
from flatrec.arrays import Array
from flatrec.biases.result import NoiseCurves
from flatrec.campaigns.statistics import ratio
from flatrec.delensing.plan import Plan
from flatrec.delensing.result import Delensing
from flatrec.delensing.spectra import BSpectra
from flatrec.diagnostics.remedies import recalibrated
from flatrec.diagnostics.report import Check, Mask
from flatrec.diagnostics.result import Cloud, Diagnosis, Finding, Fit, Source
from flatrec.errors import FlatrecWarning
from flatrec.io.catalogue import pixel_positions
from flatrec.io.celestial import unit_vectors
from flatrec.io.geometry import Geometry
from flatrec.lazy import Lazy
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.model import RunModel
from flatrec.reconstruct.report import RawSpectra
from flatrec.reconstruct.result import Lensing
from flatrec.reconstruct.solvers import solver_type
from flatrec.report.page import About
from flatrec.report.picture import Picture, plate_carree
from flatrec.report.plots import symbol
from flatrec.sky.binning import default_edges
from flatrec.sky.grid import ARCMIN
from flatrec.tiling import join, spots
from flatrec.tiling.layout import angles
from flatrec.tiling.tiled import Tiled

_SHOWN = 600  # pixels across


def about_of(tiled: Tiled, what: str, lead: str, settings: Mapping[str, bool | float | str]) -> About:
    notes = (tiled.describe(), *tiled.notes, tiled.model.covariance.describe())
    return About(f"{what} of {settings['maps']}", lead, dict(settings), notes, tiled.inputs)


def typical_analysis(tiled: Tiled) -> Analysis:
    """At the mean depth, and with the pixels of the middle tile."""
    return replace(tiled.model, pixels=tiled.source.pixels_at(tiled.tiles[len(tiled.tiles) // 2]))


def curves_of(tiled: Tiled) -> NoiseCurves:
    model = typical_analysis(tiled)
    return solver_type(model.names[0]).curves(model)


def lensing_of(tiled: Tiled, kappa: Array, rotation: Array | None, about: About, *, raw: bool) -> Lensing:
    """From the alm of κ, and of any field rotation."""
    curves, l = Lazy(partial(curves_of, tiled)), multipoles(lmax_of(kappa))
    to_potential = np.divide(2, l * (l + 1.0), out=np.zeros(l.shape, "f"), where=l > 1, casting="unsafe")

    def gain() -> Array:
        L, ((name, n0), *_) = curves().L, curves().n0.items()
        signal, n0 = tiled.model.signal(L) * L**4.0 / 4, curves().shown(name, n0)
        return np.interp(l, curves().L, signal / (signal + n0)).astype("f")

    def image(alm: Array) -> Array:
        return tiled.source.synthesised(alm[None], 0, tiled.model.method.threads)[0]

    maps = {
        "phi": Lazy(lambda: image(to_potential * kappa)),
        "kappa": Lazy(lambda: image(kappa)),
        "wiener": Lazy(lambda: image(gain() * to_potential * kappa)),
    }
    if rotation is not None:
        maps["curl"] = Lazy(lambda: image(to_potential * rotation))
    if tiled.model.measured != "kappa":
        maps = {tiled.model.measured: maps["kappa"]}
    title = f"Wiener-filtered {symbol(str(tiled.model.names[0]))}"
    picture = Lazy(lambda: _picture(tiled, {title: gain() * kappa}))
    estimates = [each for each in (kappa, rotation) if each is not None]
    spectra = Lazy(lambda: _raw_spectra(tiled, curves(), estimates)) if raw else None
    return Lensing(
        maps, tiled.source.place, about, curves, picture, spectra, None, RunModel.of(typical_analysis(tiled))
    )


def delensing_of(
    tiled: Tiled, plan: Plan, kappa: Array, b: Array, parts: Sequence[BSpectra], about: About
) -> Delensing:
    """From the alm of the Wiener-filtered κ and of the template's B, and the spectra of the tiles that have any."""
    source, threads, l = tiled.source, tiled.model.method.threads, multipoles(lmax_of(kappa))
    faults = tiled.corrections

    def corrected() -> Array:
        return recalibrated(source.polarization(), gain=faults.gain, efficiency=faults.efficiency, angle=faults.angle)

    template = Lazy(lambda: source.synthesised(np.array([0 * b, b]), 2, threads))
    maps = {
        "wiener": Lazy(lambda: source.synthesised((2 * kappa / np.maximum(l * (l + 1.0), 1))[None], 0, threads)[0]),
        "template": Lazy(lambda: source.as_written(template())),
        "delensed": Lazy(lambda: source.as_written(corrected() - template())),
    }
    spectra = Lazy.of(_combined(parts)) if parts else None
    return Delensing(
        maps,
        source.place,
        Lazy.of(replace(about, lead=plan.forecast.about.lead)),
        Lazy.of(plan.forecast.share(0, plan.template.lmax_template)),
        Lazy.of(spectra().residual) if spectra else None,
        spectra,
        None,
        Lazy(lambda: _picture(tiled, {"template": b})),
        None,
    )


def merged(tiled: Tiled, diagnoses: Sequence[Diagnosis]) -> Diagnosis:
    """Each kind of fault once, as the tile that has it worst words it; and the plots of the best-covered tile."""
    by_kind: dict[str, list[tuple[Finding, int]]] = defaultdict(list)
    sources = []
    diagnoses = spots.without_chance_clouds(diagnoses)
    for number, (tile, diagnosis) in enumerate(zip(tiled.tiles, diagnoses, strict=True)):
        for finding in diagnosis.findings:
            by_kind[finding.kind].append((finding, number))
        own = tile.weight(tile.directions()) >= 0.5 if diagnosis.sources else np.zeros((0, 0))
        sources += [
            each for each in diagnosis.sources if own[round(each.row) % len(own), round(each.column) % own.shape[1]]
        ]
    findings = []
    for found in by_kind.values():
        found.sort(key=lambda pair: abs(pair[0].response - 1) + abs(pair[0].noise - 1))
        finding, number = found[-1 if found[0][0].kind in ("source", "cloud") else len(found) // 2]
        geometry = tiled.tiles[number].geometry
        (ra,), (dec,) = pixel_positions(geometry, *np.array(geometry.shape)[:, None] / 2)
        where = f"In {len(found)} of {len(diagnoses)} tiles, such as the one at RA {ra:.0f}°, Dec {dec:.0f}°: "
        findings.append(replace(finding, message=where + finding.message))
    fits = {}
    for name in dict.fromkeys(name for diagnosis in diagnoses for name in diagnosis.fits):
        values, errors, stated = np.transpose([list(vars(d.fits[name]).values()) for d in diagnoses if name in d.fits])
        # Most of an error is the theory's, which all tiles share.
        fits[name] = Fit(float(np.average(values, weights=errors**-2.0)), float(errors.min()), float(stated.mean()))
    best, sources = max(diagnoses, key=lambda each: each.area), sorted(sources, key=lambda each: -each.significance)
    best = replace(best, sources=tuple(sources), clouds=spots.distinct_clouds(diagnoses))
    return replace(best, area=tiled.area / np.radians(1) ** 2, fits=fits, findings=tuple(findings))


def check_of(tiled: Tiled, diagnosis: Diagnosis) -> Check:
    """From the `merged` diagnosis."""
    source, about = tiled.source, about_of(tiled, "Check", "", tiled.settings)
    directions, geometry, step = _plate_carree(tiled, tiled.tiles[0].pixel_arcmin * ARCMIN)
    image = source.first_map(directions)
    title = f"observed {str(tiled.model.stokes)[0].upper()}"
    picture = Picture.showing({title: image}, np.isfinite(image), [step / ARCMIN] * 2, geometry)
    found: list[Source | Cloud] = [*diagnosis.sources, *diagnosis.clouds]
    mask = None
    if diagnosis.needs_mask and found:
        if spots.are_placed(found):
            mask = Mask(source.seen() & spots.outside_on_the_sky(found, source.place), source.place)
        else:
            message = f"No mask is written, since a map in {source.frame} gives no ICRS positions. Check a --region."
            warnings.warn(message, FlatrecWarning, 3)
    return Check.of(diagnosis, about.settings, about.notes, about.inputs).with_maps(picture, mask)


def _combined(parts: Sequence[BSpectra]) -> BSpectra:
    """The mean of independent spectra, with each bin weighted by its inverse variance."""
    values = {item.name: [getattr(part, item.name) for part in parts] for item in fields(BSpectra)}
    weights = {}
    for stage, error in ("before", "before_error"), ("after", "error"):
        inverse = ratio(np.ones(()), np.array(values[error]) ** 2)
        weights[stage] = ratio(inverse, inverse.sum(axis=0))
    result = {"l_min": parts[0].l_min, "l_max": parts[0].l_max, "empty": np.all(values["empty"], axis=0)}
    for name in values.keys() - {*result, "simulated"}:
        w = weights["after" if name in ("l", "after", "error", "forecast") or name.endswith("_after") else "before"]
        if name.startswith("windows"):
            size = max(each.shape[1] for each in values[name])
            result[name] = np.einsum(
                "tb,tbl->bl", w, [np.pad(x, ((0, 0), (0, size - x.shape[1]))) for x in values[name]]
            )
        elif name.startswith("covariance"):
            result[name] = np.einsum("ta,tb,tab->ab", w, w, values[name])
        else:
            result[name] = (
                np.linalg.norm(w * values[name], axis=0) if name.endswith("error") else np.sum(w * values[name], axis=0)
            )
    return BSpectra(**result)


def _plate_carree(tiled: Tiled, finest: float = 0.0) -> tuple[Array, Geometry, float]:
    """The pixels of a picture of the survey's extent: their directions, their geometry, and their size in radians."""
    lon, lat = angles(tiled.source.samples()[0])
    ordered = np.unique(lon.round(2))
    last = int((gaps := np.diff(ordered, append=ordered[0] + 2 * np.pi)).argmax())
    width, squeeze = 2 * np.pi - gaps[last], np.cos(np.clip(0, lat.min(), lat.max()))
    step = max(width * squeeze, np.ptp(lat), 0.02) / _SHOWN
    step = max(step, finest)
    columns, rows = (
        ordered[last] - np.arange(0, width + step, step / squeeze),
        np.arange(lat.min(), lat.max() + step, step),
    )
    columns = columns[: int(2 * np.pi * squeeze / step)]  # no more than one turn
    rows = rows[rows <= np.pi / 2]
    geometry = plate_carree(np.degrees(columns), np.degrees(rows), tiled.source.frame)
    return unit_vectors(columns[None, :], rows[:, None]), geometry, step


def _picture(tiled: Tiled, fields: Mapping[str, Array]) -> Picture:
    directions, geometry, step = _plate_carree(tiled)
    lmax = int(np.pi / step)
    images = {name: join.at(truncated(alm, lmax)[None], 0, directions)[0] for name, alm in fields.items()}
    return Picture.showing(images, tiled.source.holds(directions), [step / ARCMIN] * 2, geometry)


def _raw_spectra(tiled: Tiled, curves: NoiseCurves, estimates: Sequence[Array]) -> RawSpectra:
    L, share = curves.L, tiled.area / (4 * np.pi)
    index = np.digitize(L, default_edges(8, L[-1] + 1, 20)) - 1
    modes = np.bincount(index[index >= 0], (2 * L + 1)[index >= 0])

    def binned(spectrum: Array) -> Array:
        return np.bincount(index[index >= 0], ((2 * L + 1) * spectrum)[index >= 0]) / modes

    power = np.array([binned(power_of(alm, alm)[L]) / share for alm in estimates])
    n0 = np.array([binned(curves.shown(*each)) for each in curves.n0.items()])
    signal, error = (
        binned(curves.signal * L**4.0 / 4) * (tiled.model.measured == "kappa"),
        power * np.sqrt(2 / (share * modes)),
    )
    return RawSpectra(np.array(list(curves.n0)), binned(L), signal, n0, power, error)
