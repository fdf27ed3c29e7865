"""Strips of small |lx| or |ly|, or the lowest l, that hold too little power, as a scan's filter leaves, or too much."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.bands import Bands, Chosen, band_edges
from flatrec.diagnostics.spectra import PseudoSpectra
from flatrec.filtering.model import Covariance
from flatrec.sky.fields import B, E, T

_SIGNIFICANT = 40.0  # in χ², for the best of some hundred strips
_CONTRAST = 1.3
_WIDEST = 0.4  # of lmax


class Stripe(NamedTuple):
    """The modes with |lx| (`axis` 0), |ly| (1) or l (2) below `cut` have their `sky` and `noise` powers times these."""

    axis: int
    cut: float
    sky: float
    noise: float
    chi2: float


def find_stripe(spectra: PseudoSpectra, covariance: Covariance, chosen: Chosen) -> Stripe | None:
    """The most significant strip among the `chosen` modes, if any.

    Each band of l is compared only with itself, so that no isotropic fault can look like a strip; and E and B are
    summed, since a wrong sign of U moves power between them by direction.
    """
    (lx, ly), edges = spectra.grid.half_plane(), band_edges(spectra, covariance)
    tables: list[list[Array]] = [[], []]
    steps = [step * np.ceil(15 / step) for step in spectra.grid.fundamental[::-1]]
    for group in (T,), (E, B):
        if group[0] not in covariance.fields:
            continue
        rows, columns = np.nonzero(used := chosen[group[0]][0] & (chosen[group[0]][1] < 0.05))
        x, y = abs(lx[0, columns]), abs(ly[rows, 0])
        power = sum(abs(spectra.modes[i][used]).astype(float) ** 2 for i in group)
        sky = sum(spectra.sky[i, i][used] for i in group)
        total = sky + sum(spectra.noise[i][used] for i in group)
        count = spectra.multiplicity[0, columns] * spectra.noisy_share
        band = np.searchsorted(edges[1:-1], np.sqrt(x * x + y * y))
        for axis, (l, step) in enumerate(zip((x, y), steps, strict=True)):
            size = int(_WIDEST * covariance.lmax / step) + 2
            cell = band * size + np.minimum((l / step + 1e-6).astype(int), size - 1)
            sums = [
                np.bincount(cell, count * each, size * (edges.size - 1)) for each in (1, power / total, sky / total)
            ]
            tables[axis].append(np.reshape(sums, (3, -1, size)))
    found = [
        stripe
        for axis, (table, step) in enumerate(zip(tables, steps, strict=True))
        for stripe in _stripes(axis, step, *np.concatenate(table, axis=1))
    ]
    return max(found, key=lambda stripe: stripe.chi2, default=None)


def _stripes(axis: int, step: float, count: Array, power: Array, sky: Array) -> Iterator[Stripe]:
    """The best cut, if the sky, the noise or both differ across it. From sums (bands, strips of width `step`)."""
    inner, inner_power, inner_sky = (values.cumsum(axis=1)[:, :-1] for values in (count, power, sky))
    outer, outer_power = (values[:, ::-1].cumsum(axis=1)[:, -2::-1] for values in (count, power))
    both = (inner >= 2) & (outer >= 8) & (inner_power > 0) & (outer_power > 0)
    inner, outer, inner_power, outer_power = (np.where(both, v, 1) for v in (inner, outer, inner_power, outer_power))
    weight = both * inner * outer / (inner + outer)
    ratios, share = inner_power * outer / (inner * outer_power), both * inner_sky / inner
    for in_sky, in_noise in (1, 0), (0, 1), (1, 1):
        # One number serves all bands, so that the noise of many does not add up to a detection.
        part = in_sky * share + in_noise * (1 - share)
        change = ((weight * part * (ratios - 1)).sum(axis=0) / ((weight * part**2).sum(axis=0) + 1e-9)).clip(-0.99)
        ratio = 1 + change * part
        level = (inner_power / ratio + outer_power) / (inner_power + outer_power)
        chi2 = -(both * ((inner + outer) * np.log(level) + inner * np.log(ratio))).sum(axis=0)
        best = int(chi2.argmax())
        if chi2[best] > _SIGNIFICANT and not 1 / _CONTRAST < 1 + change[best] < _CONTRAST:
            size = float(change[best])
            yield Stripe(axis, float((best + 1) * step), 1 + size * in_sky, 1 + size * in_noise, float(chi2[best]))


def find_high_pass(bands: Bands, lmax: float) -> Stripe | None:
    """The lowest bands, if they have under half of the sky's power while the next few have it."""
    field = T if bands.used[:, T].any() else E
    sky, noise = bands.sky[:, field, field], bands.noise[:, field]
    (held,) = np.nonzero(bands.used[:, field] & (sky > noise))
    left = (bands.data[held, field, field] - noise[held]) / sky[held]
    ratio = np.maximum(bands.data[held, field, field] / (sky + noise)[held], 1e-3)
    count = int(np.argmax(np.minimum(left[:-1], left[1:]) > 0.5)) if held.size > 1 else 0
    if not count or (cut := float(bands.edges[held[count], 0])) > _WIDEST * lmax:
        return None
    modes = bands.modes[held[:count]]
    chi2, share = float(modes @ (ratio - 1 - np.log(ratio))[:count]), float(np.average(left[:count], weights=modes))
    if chi2 < _SIGNIFICANT or share > 0.4 * min(np.median(left[count:][:4]), 1):
        return None
    return Stripe(2, float(bands.edges[held[count], 1]) if left[count] < 0.8 else cut, max(share, 0), 1.0, chi2)
