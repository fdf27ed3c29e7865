"""Tests in real space: whether the noise follows ivar, and whether the mask is already in the maps."""

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.model import mode_model
from flatrec.diagnostics.patch import Laplacian, Patch
from flatrec.diagnostics.result import Tiles
from flatrec.diagnostics.spectra import PseudoSpectra
from flatrec.filtering.model import Covariance
from flatrec.sky import fft
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import Grid

FAINTEST_MASK = 0.01
"""Below this, dividing by a mask would mostly amplify rounding."""

_TILE_MODES = 300
# Lensing makes the sky's own small-scale power vary from tile to tile, and that of B, which is all lensing, most.
_SKY_SCATTER = {T: 0.2, B: 0.5}
_ROUGHNESS = 0.04


def depth_tiles(
    patch: Patch, spectra: PseudoSpectra, field: int, used: Array, factors: tuple[Array, Array]
) -> Tiles | None:
    """The local power of the `used` modes of a field, weighted toward those that are mostly noise.

    `factors` take the stated sky and noise of each mode to the fitted ones. None if there are too few modes.
    """
    sky, noise = factors[0] * spectra.sky[field, field], factors[1] * spectra.noise[field]
    count, total = spectra.multiplicity * used, sky + noise
    share = noise / total
    if (count * share).sum() < 1e-20:
        return None
    modes = (count * share).sum() ** 2 / (count * share**2).sum()
    noisy = float((count * share**2).sum() / (count * share).sum())
    number = min(modes / _TILE_MODES, 256)
    sides = np.multiply(patch.grid.shape, patch.grid.pixel)
    tiles = np.minimum(np.sqrt(number * sides / sides[::-1]), np.array(spectra.grid.shape) // 4).astype(int)
    if tiles.prod() < 4:
        return None

    def means(image: Array) -> Array:
        for axis, n in enumerate(tiles):
            starts = np.rint(np.arange(n + 1) * image.shape[axis] / n).astype(int)
            image = np.add.reduceat(image, starts[:-1], axis) / np.expand_dims(np.diff(starts), 1 - axis)
        return image

    filtered = spectra.modes[field] * (used * np.sqrt(share / total))
    if not (largest := abs(filtered).max()) > 0:
        return None
    power = means(fft.irfft2((filtered / largest).astype(np.complex64), spectra.grid.shape) ** 2)
    weight = spectra.window**2
    depth = patch.depth[min(field, E)] / spectra.depth[field] if patch.depth else 1
    expected, covered = weight * (1 - noisy + noisy * depth), means(weight)
    if (good := covered > 0.4).sum() < 4:
        return None
    model = means(expected)[good]
    independent = modes / tiles.prod() * model**2 / means(expected**2)[good]
    measured, model = power[good] / covered[good], model / covered[good]
    error = np.sqrt(2 / independent + (_SKY_SCATTER[field] * (1 - noisy) / model) ** 2 + _ROUGHNESS**2)
    if not (level := np.mean(measured / model)) > 0:
        return None
    rows, columns = (
        start + (index + 0.5) * n / m
        for start, index, n, m in zip(patch.origin, np.nonzero(good), patch.grid.shape, tiles, strict=True)
    )
    return Tiles(*(tuple(each.tolist()) for each in (rows, columns, measured / level, model, error * model)))


def unevenness(tiles: Tiles) -> tuple[float, float]:
    """The rms fraction by which the tiles' power departs from the model's beyond chance, and its significance."""
    ratio, error = np.divide(tiles.measured, tiles.model), np.divide(tiles.error, tiles.model)
    # Cube roots make both a tile's power and χ² nearly Gaussian (Wilson and Hilferty).
    chi2, spread = np.mean((3 * (np.cbrt(ratio) - 1) / error) ** 2), 2 / (9 * ratio.size)
    excess = np.mean((ratio - 1) ** 2 - error**2)
    return float(np.sqrt(max(excess, 0))), float((np.cbrt(chi2) - 1 + spread) / np.sqrt(spread))


def mask_evidence(patch: Patch, maps: Array, mask: Array, covariance: Covariance) -> float:
    """The fall in χ² if `maps` are taken to be already multiplied by `mask`, from the size of their Laplacian."""
    stencil = Laplacian.reaching(patch.grid, covariance.lmax)
    valid = stencil.valid(patch.seen & (mask > FAINTEST_MASK), periodic=False)
    skirt, rest = np.flatnonzero(valid & (mask < 0.9)), np.flatnonzero(valid & (mask >= 0.9))
    if skirt.size < 20:
        return 0.0
    index = np.concatenate([part[:: 1 + part.size // 10_000] for part in (skirt, rest)])
    dy, dx = stencil.steps[0] * mask.shape[1], stencil.steps[1]
    rows, columns = np.divmod(index + np.array([0, dy, -dy, dx, -dx])[:, None], mask.shape[1])
    weights = np.array([2 + 2 * stencil.aspect, -1, -1, -stencil.aspect, -stencil.aspect])
    lx, ly = Grid(32, patch.grid.pixel_arcmin).half_plane()
    model, gain = mode_model(covariance, lx, ly), stencil.gain(lx, ly) ** 2
    evidence, near = 0.0, mask[rows, columns]
    for field, image in zip(covariance.fields, maps, strict=True):
        sky, noise = np.mean(gain * model.sky[field, field]), np.mean(gain * model.noise[field])
        depth = weights**2 @ patch.depth[min(field, E)][rows, columns] / (weights @ weights) if patch.depth else 1
        values = image[rows, columns].astype(float).clip(-1e30, 1e30)
        as_given, divided = ((weights @ each) ** 2 / (sky + noise * depth) for each in (values, values / near))
        if (typical := np.median(as_given)) > 0:
            # The cap keeps a bright source from deciding; the last term is the Jacobian of the division.
            sizes = [np.minimum(each, 200 * max(typical, np.median(each))).mean() for each in (as_given, divided)]
            evidence += index.size * np.log(sizes[0] / sizes[1]) - 2 * np.log(near[0]).sum()
    return float(evidence)
