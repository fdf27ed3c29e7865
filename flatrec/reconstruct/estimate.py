"""What a solver gives: φ as modes of the padded patch, with what theory says of its noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from flatrec.arrays import Array
from flatrec.biases.result import NoiseCurves
from flatrec.io.geometry import Geometry
from flatrec.iterative.estimator import Unlensed
from flatrec.lazy import Lazy
from flatrec.quadratic.filters import window
from flatrec.quadratic.normalisation import wiener_gain
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.model import RunModel
from flatrec.reconstruct.observation import Observation
from flatrec.reconstruct.report import RawSpectra
from flatrec.reconstruct.result import TITLES, Lensing
from flatrec.report.page import About
from flatrec.report.picture import Picture, thinned
from flatrec.report.plots import symbol
from flatrec.sky.binning import Bins, default_edges

_NO_MEAN_FIELD = "The map is periodic and of even depth, so it has no mean field."
_ITERATED = "phi_wiener.fits is the most probable φ, mean field allowed for; phi.fits is that over C / (C + N0)."
_MEAN_FIELD = "The mean field of the edges, mask and depth is still in the maps; --sims N subtracts it."
_SUBTRACTED = "The mean field is subtracted."


def mean_field_note(*, centred: bool, iterated: bool, whole: bool = False) -> str:
    if centred:
        return _ITERATED if iterated else _SUBTRACTED
    return _NO_MEAN_FIELD if whole else _MEAN_FIELD


@dataclass(frozen=True)
class Theory:
    """Shared by a solver's estimates: `n0` for each mode of `analysis.out`, and as `curves` at each integer L."""

    analysis: Analysis
    n0: Lazy[Array]
    curves: Lazy[NoiseCurves]

    @cached_property
    def gain(self) -> Array:
        return wiener_gain(self.analysis.signal, self.analysis.out, self.n0())

    @cached_property
    def about(self) -> About:
        return About(settings=self.analysis.settings, notes=self.analysis.notes)


@dataclass(frozen=True, eq=False)
class Estimate:
    """`phi` has unit response. It and the `curl`, if the estimator has that twin, are modes on `analysis.out`.

    centred: whether the mean field is out of them.
    unlensed, convergence: from a solver that iterates, the E that it has found, and its record.
    completion: the curl with the normalisation of `phi`, which tiles need; see `Completion`.
    """

    theory: Theory
    phi: Array
    curl: Lazy[Array] | None = None
    centred: bool = False
    unlensed: Unlensed | None = None
    convergence: Mapping[str, Array] | None = None
    completion: Lazy[Array | None] | None = None

    def wiener(self) -> Array:
        return (self.phi * self.theory.gain).astype(self.phi.dtype)

    def image(self, modes: Array) -> Array:
        """The canonical map of modes, on the observation's own pixels."""
        analysis = self.theory.analysis
        return analysis.footprint.crop(analysis.out.synthesise(modes, threads=analysis.method.threads))

    def lensing(self, observation: Observation) -> Lensing:
        """The result for the observation that this is the estimate of. Each part is made when it is asked for."""
        maps = {
            "phi": Lazy(lambda: self.image(self.phi)),
            "kappa": Lazy(lambda: self.image(self._convergence_of(self.phi))),
            "wiener": Lazy(lambda: self.image(self.wiener())),
        }
        if (curl := self.curl) is not None:
            maps["curl"] = Lazy(lambda: self.image(curl()))
        if (field := self.theory.analysis.measured) != "kappa":
            maps = {field: maps["kappa"]}
        stokes, observed = observation.stokes[0].upper(), thinned(observation.maps[0])
        picture = Lazy(partial(self._picture, stokes, observed, observation.place.header))
        spectra = None if self.centred else Lazy(self._raw_spectra)
        about = self._about(observation)
        model = RunModel.of(self.theory.analysis)
        return Lensing(maps, observation.place, about, self.theory.curves, picture, spectra, self.convergence, model)

    def _convergence_of(self, phi: Array) -> Array:
        return phi * (self.theory.analysis.out.l**2 / 2).astype(phi.real.dtype)

    def _about(self, observation: Observation) -> About:
        lead = mean_field_note(
            centred=self.centred, iterated=self.convergence is not None, whole=observation.footprint.whole
        )
        shared = self.theory.about
        settings = {**observation.settings, **shared.settings, "mean_field_subtracted": self.centred}
        notes = (observation.describe(), *observation.notes, *shared.notes)
        return About(
            f"{TITLES[self.theory.analysis.measured]} of {observation.name}", lead, settings, notes, observation.inputs
        )

    def _picture(self, stokes: str, observed: Array, geometry: Geometry | None) -> Picture:
        footprint, kappa = self.theory.analysis.footprint, self.image(self._convergence_of(self.wiener()))
        images = {
            f"observed {stokes} [µK]": observed,
            f"Wiener-filtered {symbol(str(self.theory.analysis.names[0]))}": kappa,
        }
        return Picture.showing(images, footprint.seen, footprint.grid.pixel_arcmin, geometry)

    def _raw_spectra(self) -> RawSpectra:
        analysis, curves = self.theory.analysis, self.theory.curves()
        out = analysis.out
        bins = Bins(out, default_edges(max(out.grid.fundamental) / 2, out.lmax, 20), out.inside)
        share, kept = np.mean(window(analysis.method, analysis.footprint) ** 2), bins.modes > 0

        def binned(spectrum: Array) -> Array:
            return bins.mean(np.interp(bins.l, curves.L, curves.shown(str(analysis.names[0]), spectrum)))[kept]

        estimates = [self.phi, *([self.curl()] if self.curl else [])]
        power = np.array([bins.power(modes, modes, bins.to_kappa)[kept] / share for modes in estimates])
        n0 = np.array([binned(spectrum) for spectrum in curves.n0.values()])
        error = power * np.sqrt(2 / (share * bins.modes[kept]))
        signal = binned(curves.signal) * (analysis.measured == "kappa")
        return RawSpectra(np.array(list(curves.n0)), bins.centres[kept], signal, n0, power, error)
