"""The spectra of foregrounds between bands, in the form of ACT DR6's likelihood."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from flatrec.arrays import Array
from flatrec.errors import unknown
from flatrec.foregrounds import seds
from flatrec.foregrounds.bandpass import Bandpass
from flatrec.foregrounds.parameters import PIVOT_GHZ, Parameters
from flatrec.foregrounds.templates import PIVOT_L, standard_template

PAIRS = ("tt", "te", "ee", "bb")
SEDS = ("tsz", "cib", "cib_poisson", "radio", "dust", "synchrotron")

_ACT_TSZ_TILT = -0.460
_DUST_PIVOT_L = 500
_SYNCHROTRON_PIVOT_L, _SYNCHROTRON_PIVOT_GHZ = 80, 23.0

_Term = tuple[str, Array, Array]
"""A component's name, its factor (n, n) for each pair of bands, and its D_l at 150 GHz."""


@dataclass(frozen=True, repr=False)
class Foregrounds(Parameters):
    """Each component adds f_i f_j D_l to the spectrum of bands i and j, where f is its SED.

    tSZ × CIB and each TE are held within the geometric mean of their two auto-spectra. So the covariance of all bands
    and fields is positive semi-definite for any parameters, and `dust_ee = 0` also removes the dust's TE.
    """

    def power(self, pair: str, bandpasses: Sequence[Bandpass], l: ArrayLike) -> Array:
        """Raw C_l in µK_CMB², of shape (n, n, *l.shape) for n bands; 0 below l = 2. `pair` is tt, te, ee or bb."""
        total = np.zeros((len(bandpasses), len(bandpasses), *np.shape(l)))
        for _, power in self._spectra(pair, bandpasses, l):
            total += power
        return total

    def components(self, pair: str, bandpasses: Sequence[Bandpass], l: ArrayLike) -> dict[str, Array]:
        """The terms of `power`, by name.

        TE has radio, dust and synchrotron. EE and BB also have cib_clustered and cib_poisson, and TT has those five,
        tsz, ksz and tsz_cib.
        """
        return dict(self._spectra(pair, bandpasses, l))

    def sed(self, name: str, bandpasses: Sequence[Bandpass]) -> Array:
        """The CMB temperature (n,) in each band, over that at exactly 150 GHz. "cib" is the clustered CIB."""
        brightness = self._brightness(name)
        temperatures = [Bandpass.of(bandpass).cmb_temperature(brightness) for bandpass in bandpasses]
        return np.array(temperatures) / Bandpass.of(PIVOT_GHZ).cmb_temperature(brightness)

    def _brightness(self, name: str) -> Callable[[Array], Array]:
        match name:
            case "tsz":
                return seds.thermal_sz
            case "cib":
                return partial(seds.modified_blackbody, beta=self.cib_beta, temperature=self.cib_temperature)
            case "cib_poisson":
                beta = self.cib_beta if self.cib_poisson_beta is None else self.cib_poisson_beta
                return partial(seds.modified_blackbody, beta=beta, temperature=self.cib_temperature)
            case "radio":
                return partial(seds.power_law, beta=self.radio_beta, max_ghz=self.radio_max_ghz)
            case "dust":
                return partial(seds.modified_blackbody, beta=self.dust_beta, temperature=self.dust_temperature)
            case "synchrotron":
                return partial(seds.power_law, beta=self.synchrotron_beta)
        raise unknown("SED", name, SEDS)

    def _spectra(self, pair: str, bandpasses: Sequence[Bandpass], l: ArrayLike) -> Iterator[tuple[str, Array]]:
        """One component at a time, since on a 2-D grid each is large."""
        if pair not in PAIRS:
            raise unknown("pair of fields", pair, PAIRS)
        l = np.asarray(l, dtype=float)
        from_two = np.maximum(l, 2)
        c_over_d = np.where(l >= 2, 2 * np.pi / (from_two * (from_two + 1)), 0.0)
        for name, between_bands, d_l in self._terms(pair, bandpasses, from_two):
            yield name, np.multiply.outer(between_bands, d_l * c_over_d)

    def _terms(self, pair: str, bandpasses: Sequence[Bandpass], l: Array) -> Iterator[_Term]:
        sed = {name: self.sed(name, bandpasses) for name in SEDS}
        squared = {name: np.outer(values, values) for name, values in sed.items()}
        if pair == "tt":
            yield "tsz", squared["tsz"], self._tsz(l)
            yield "ksz", np.ones_like(squared["tsz"]), self.ksz * standard_template("ksz")(l)
            crossed = np.outer(sed["tsz"], sed["cib"])
            yield "tsz_cib", crossed + crossed.T, self._tsz_cib(l)
        if pair != "te":
            share = 1.0 if pair == "tt" else self.cib_polarization**2
            yield "cib_clustered", squared["cib"], share * self._clustered_cib(l)
            yield "cib_poisson", squared["cib_poisson"], share * self.cib_poisson * _poisson(l)
        for name, spectrum in ("radio", self._radio), ("dust", self._dust), ("synchrotron", self._synchrotron):
            d_l = spectrum(pair, l)
            if pair == "te":
                d_l = _bounded(d_l, spectrum("tt", l), spectrum("ee", l))
            yield name, squared[name], d_l

    def _tsz(self, l: Array) -> Array:
        if self.tsz_template is None:
            template, tilt = standard_template("tsz"), _ACT_TSZ_TILT
        else:
            template, tilt = self.tsz_template, 0.0
        if self.tsz_tilt is not None:
            tilt = self.tsz_tilt
        return self.tsz * template(l) * (l / PIVOT_L) ** tilt

    def _clustered_cib(self, l: Array) -> Array:
        if self.cib_slope is None:
            return self.cib_clustered * standard_template("cib")(l)
        return self.cib_clustered * (l / PIVOT_L) ** self.cib_slope

    def _tsz_cib(self, l: Array) -> Array:
        # The sign is that of the tSZ at 150 GHz, a decrement.
        amplitude = -self.tsz_cib * np.sqrt(self.tsz * self.cib_clustered)
        return _bounded(amplitude * standard_template("tsz_cib")(l), self._tsz(l), self._clustered_cib(l))

    def _radio(self, pair: str, l: Array) -> Array:
        amplitudes = {"tt": self.radio, "te": self.radio_te, "ee": self.radio_ee, "bb": self.radio_ee}
        return amplitudes[pair] * _poisson(l)

    def _dust(self, pair: str, l: Array) -> Array:
        amplitude, slope = {
            "tt": (self.dust_tt, self.dust_tt_slope),
            "te": (self.dust_te, self.dust_ee_slope),
            "ee": (self.dust_ee, self.dust_ee_slope),
            "bb": (self.dust_bb, self.dust_bb_slope),
        }[pair]
        return amplitude * (l / _DUST_PIVOT_L) ** slope

    def _synchrotron(self, pair: str, l: Array) -> Array:
        amplitude = {
            "tt": self.synchrotron_tt,
            "te": self.synchrotron_te,
            "ee": self.synchrotron_ee,
            "bb": self.synchrotron_bb,
        }[pair]
        (at_its_pivot,) = self.sed("synchrotron", [Bandpass.of(_SYNCHROTRON_PIVOT_GHZ)])
        return amplitude / at_its_pivot**2 * (l / _SYNCHROTRON_PIVOT_L) ** self.synchrotron_slope


def _poisson(l: Array) -> Array:
    """The D_l of a constant C_l, 1 at the pivot."""
    return l * (l + 1) / (PIVOT_L * (PIVOT_L + 1))


def _bounded(cross: Array, first: Array, second: Array) -> Array:
    """A cross-spectrum, cut to the most that its two auto-spectra allow."""
    most = np.sqrt(first * second)
    return np.clip(cross, -most, most)
