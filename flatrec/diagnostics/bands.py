"""The pseudo-spectra in bands of l and sectors of direction, as 3 × 3 matrices over T, E and B."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.result import PAIRS, Binned
from flatrec.diagnostics.spectra import PseudoSpectra
from flatrec.filtering.model import Covariance
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import modulus

_SECTORS = 8
_FEWEST_MODES = 16
_MOST_OUTSIDE = 0.2  # of a mode's window that may lie on modes that are not used, where the map can hold anything
_LOUD, _MOST_SPILT = 30.0, 0.1  # in units of the model's power

Chosen = dict[int, tuple[Array, Array]]
"""By field, on the half plane: which modes are compared, and the share of each that comes from unused ones."""


@dataclass(frozen=True, eq=False)
class Bands:
    """Means over each band, in which T and polarization are each divided by their model's rms.

    edges: (bands, 2). l: the mean multipole. used: (bands, 3), by field.
    modes: the number of independent real modes.
    data, flipped, sky: (bands, 3, 3). `flipped` is the data for (Q, −U).
    noise, unit: (bands, 3): the noise, and what a white power of 1 µK² would be.
    leak: (bands,), the part of the sky's BB that is really E.
    outside: (bands, 3), the share of the window that lies on unused modes.
    directions: the data and the model by sector.
    """

    edges: Array
    l: Array
    used: Array
    modes: Array
    data: Array
    flipped: Array
    sky: Array
    noise: Array
    unit: Array
    leak: Array
    outside: Array
    directions: dict[str, Binned]

    def spectra(self) -> dict[str, Binned]:
        """Each spectrum that the maps have, in µK²."""
        model, spectra = self.sky + self.noise[:, :, None] * np.eye(3), {}
        for name, (i, j) in PAIRS.items():
            if (both := self.used[:, i] & self.used[:, j]).any():
                error = np.sqrt((model[:, i, i] * model[:, j, j] + model[:, i, j] ** 2) / self.modes)
                unit = np.sqrt(self.unit[:, i] * self.unit[:, j])[both]
                columns = [values[both] / unit for values in (self.data[:, i, j], model[:, i, j], error)]
                spectra[name] = Binned(*(tuple(column.tolist()) for column in (self.l[both], *columns)))
        return spectra


def band_edges(spectra: PseudoSpectra, covariance: Covariance) -> Array:
    """Bands that resolve the acoustic peaks if the patch does, and end wherever a field's range does."""
    ends = sorted({l for field in covariance.fields for l in covariance.experiment.range(field)})
    step, edges = 2 * max(spectra.grid.fundamental), [float(ends[0])]
    for end in ends[1:]:
        while end - edges[-1] > 1.5 * (width := max(step, min(40 + 0.12 * edges[-1], 150), 0.05 * edges[-1])):
            edges.append(edges[-1] + width)
        edges.append(end)
    return np.array(edges)


def trusted(
    spectra: PseudoSpectra, covariance: Covariance, cuts: Sequence[float], clean: Array | bool = True
) -> Chosen:
    """The modes to compare: those that are used, `clean`, and above the `cuts` of |lx|, |ly| and l."""
    lx, ly = spectra.grid.half_plane()
    l, result = modulus(lx, ly), {}
    known: dict[tuple[int, int], tuple[Array, Array]] = {}
    for field in covariance.fields:
        if (span := covariance.experiment.range(field)) not in known:
            used = (
                covariance.experiment.used(field, lx, ly) & (abs(lx) >= cuts[0]) & (abs(ly) >= cuts[1]) & (l >= cuts[2])
            )
            outside = spectra.convolve((~used & (l <= span[1])).astype(np.float32))
            known[span] = used & clean & (outside < _MOST_OUTSIDE), outside
        result[field] = known[span]
    return result


def spilt(spectra: PseudoSpectra, covariance: Covariance) -> Array:
    """The modes into which the taper spills power from unused ones that hold far more than the model says."""
    lx, ly = spectra.grid.half_plane()
    l = modulus(lx, ly)
    result = np.zeros(l.shape, bool)
    for group in (T,), (E, B):
        if group[0] in covariance.fields:
            used, last = covariance.experiment.used(group[0], lx, ly), covariance.experiment.range(group[0])[1]
            power = sum(abs(spectra.modes[i]).astype(float) ** 2 for i in group)
            totals = [spectra.sky[i, i] + spectra.noise[i] for i in group]
            ratio = np.divide(power, sum(totals))
            level = max(1.0, float(np.median(ratio[used][::7]))) if used.any() else np.inf
            excess = np.where(~used & (l <= last) & (ratio > _LOUD * level), power / level, 0)
            if excess.any():
                result |= used & (spectra.convolve(excess / excess.max()) * excess.max() > _MOST_SPILT * totals[-1])
    return result


def binned(spectra: PseudoSpectra, covariance: Covariance, chosen: Chosen) -> Bands | None:
    """The modes that `trusted` has chosen, in bands; None if no band has enough."""
    fields, edges, (lx, ly) = covariance.fields, band_edges(spectra, covariance), spectra.grid.half_plane()
    index = np.flatnonzero(np.any([used for used, _ in chosen.values()], axis=0))
    if not index.size:
        return None
    shape = len(ly), lx.size
    x, y = lx[0, index % shape[1]], ly[index // shape[1], 0]
    l = np.sqrt(x * x + y * y)
    sector = np.rint(np.arctan2(y, x) * _SECTORS / np.pi).astype(int) % _SECTORS
    cell = (np.searchsorted(edges[1:-1], l) * _SECTORS + sector).astype(np.int16)
    order = np.argsort(cell, kind="stable")
    index, l, cell = index[order], l[order], cell[order]
    starts = np.flatnonzero(np.diff(cell, prepend=-1))

    def pick(values: Array) -> Array:
        picked = np.broadcast_to(values, shape).take(index)
        return picked.astype(np.result_type(picked, float))

    count = pick(spectra.multiplicity)

    def total(values: Array | float, weight: Array = count) -> Array:
        """The sum over each (band, sector)."""
        sums = np.zeros((edges.size - 1) * _SECTORS)
        sums[cell[starts]] = np.add.reduceat(values * weight, starts)
        return sums.reshape(-1, _SECTORS)

    sky = {pair: pick(power) for pair, power in spectra.sky.items()}
    noise = {field: pick(spectra.noise[field]) for field in fields}
    # E and B share a weight, so that a rotation mixes their bands as it does their modes.
    groups = {T: (T,), E: (E, B), B: (E, B)}
    scale = {field: sum(sky[i, i] + noise[i] for i in groups[field]) ** -0.5 for field in fields}
    modes, flipped = ({field: pick(each[field]) for field in fields} for each in (spectra.modes, spectra.flipped))
    number = total(1.0)
    matrices, vectors = np.zeros((3, *number.shape, 3, 3)), np.zeros((5, *number.shape, 3))
    for i, j in sky:
        weight = count * scale[i] * scale[j]
        powers = (modes[i] * modes[j].conj()).real, (flipped[i] * flipped[j].conj()).real, sky[i, j]
        matrices[..., i, j] = matrices[..., j, i] = [total(power, weight) for power in powers]
        if i == j:
            leak = pick(spectra.leak) if i == B and spectra.leak is not None else 0.0
            weighted = [total(values, weight) for values in (noise[i], pick(spectra.gain[i]) ** 2, leak)]
            vectors[..., i] = [*weighted, *(total(pick(values)) for values in chosen[i])]

    in_band = number.sum(axis=1)
    kept = in_band * spectra.noisy_share >= _FEWEST_MODES
    data, turned, expected = matrices[:, kept].sum(axis=2) / in_band[kept, None, None]
    level, unit, leaked, share, outside = vectors[:, kept].sum(axis=2) / in_band[kept, None]
    used = share > 0.5
    if not used.any():
        return None
    noisy = np.divide(level, level + np.einsum("bii->bi", expected), out=np.zeros(used.shape), where=used).max(axis=1)
    independent = 1 / ((1 - noisy**2) / spectra.share + noisy**2 / spectra.noisy_share)
    model = matrices[2, kept] + vectors[0, kept][..., None] * np.eye(3)
    return Bands(
        edges=np.c_[edges[:-1], edges[1:]][kept],
        l=total(l).sum(axis=1)[kept] / in_band[kept],
        used=used,
        modes=in_band[kept] * independent,
        data=data,
        flipped=turned,
        sky=expected,
        noise=level,
        unit=unit,
        leak=leaked[:, B],
        outside=outside,
        directions=_by_direction(matrices[0, kept], model, number[kept] * independent[:, None], used),
    )


def _by_direction(data: Array, model: Array, modes: Array, used: Array) -> dict[str, Binned]:
    """From sums (bands, sectors, 3, 3) and the independent modes in each."""
    result = {}
    for name, (i, j) in PAIRS.items():
        weight = modes * (used[:, i] & used[:, j])[:, None]
        if (held := weight.sum(axis=0) > 0).any():
            rms = np.where(weight > 0, np.sqrt(model[..., i, i] * model[..., j, j]), 1)
            measured, expected = data[..., i, j] / rms, model[..., i, j] / rms
            number = weight.sum(axis=0)[held]
            means = [(weight * values).sum(axis=0)[held] / number for values in (measured, expected, 1 + expected**2)]
            columns = np.flatnonzero(held) * 180 / _SECTORS, means[0], means[1], np.sqrt(means[2] / number)
            result[name] = Binned(*(tuple(column.tolist()) for column in columns))
    return result
