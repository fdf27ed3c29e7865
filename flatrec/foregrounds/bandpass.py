"""A band's response against frequency, and the conversion of a brightness to CMB temperature through it."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.foregrounds import seds
from flatrec.foregrounds.bandpass_file import read_bandpass
from flatrec.sky.curve import fingerprint

# The bands of CMB surveys lie between these, in GHz. One in Hz, MHz or THz falls outside, and so is never misread.
_LOWEST_CENTRE, _HIGHEST_CENTRE = 10.0, 1000.0
# A measured bandpass has noise of either sign where it is dark. A dip below this fraction of its peak is not noise.
_DEEPEST_DIP = -0.1
_MICROKELVIN_PER_KELVIN = 1e6


@dataclass(frozen=True, eq=False)
class Bandpass:
    """The transmission τ at rising frequencies in GHz, scaled to a peak of 1. One frequency is a delta function.

    τ is the response to surface brightness I_ν, as in mflike and Planck's HFI. A source then has the CMB temperature

        ∫ dν τ I_ν / ∫ dν τ ∂B_ν/∂T,

    by the trapezium rule. A bandpass that was measured against a Rayleigh-Jeans source must first be divided by ν².
    """

    ghz: Array
    transmission: Array

    def __post_init__(self) -> None:
        ghz, transmission = _rising(self.ghz, self.transmission)
        peak = transmission.max()
        if peak <= 0 or transmission.min() < _DEEPEST_DIP * peak:
            raise InputError(
                f"The transmission runs from {transmission.min():.3g} to {peak:.3g}. "
                "Give it as a positive fraction on any scale, and not in dB."
            )
        for name, values in ("ghz", ghz), ("transmission", transmission / peak):
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        if self._integral(np.ones_like) <= 0:
            raise InputError(
                "The transmission's negative values outweigh its positive ones. Cut the table to the band."
            )
        if not _LOWEST_CENTRE <= self.centre <= _HIGHEST_CENTRE:
            raise InputError(
                f"A band at {self.centre:.4g} GHz is outside {_LOWEST_CENTRE:g} to {_HIGHEST_CENTRE:g} GHz. Give "
                "frequencies in GHz; a file may state another unit in its header, as in `# frequency[Hz] transmission`."
            )

    @classmethod
    def of(cls, value: object) -> "Bandpass":
        """From a frequency in GHz, a file of GHz and transmission, a pair (GHz, transmission), or a Bandpass."""
        if isinstance(value, Bandpass):
            return value
        if (ghz := _single_frequency(value)) is not None:
            return cls(np.array([ghz]), np.ones(1))
        if isinstance(value, str | os.PathLike):
            columns = read_bandpass(value)
            try:
                return cls(*columns)
            except InputError as error:
                raise InputError(f"{value}: {error}") from None
        if isinstance(value, tuple | list | np.ndarray) and np.iterable(value) and len(value) == 2:
            return cls(value[0], value[1])
        raise InputError(
            "A frequency is a number in GHz, a file of GHz and transmission, or a pair (GHz, transmission); "
            f"not {value!r:.60}."
        )

    @property
    def centre(self) -> float:
        """∫ dν τ ν / ∫ dν τ, in GHz."""
        return self._integral(lambda ghz: ghz) / self._integral(np.ones_like)

    def cmb_temperature(self, brightness: Callable[[Array], Array]) -> float:
        """In K, of a source whose `brightness` in MJy/sr is a function of GHz."""
        return self._integral(brightness) / self._integral(seds.cmb)

    @property
    def cmb_per_mjy_sr(self) -> float:
        """µK_CMB for 1 MJy/sr at the centre, from a source with ν I_ν constant, as IRAS and Planck quote it."""
        centre = self.centre
        return self.cmb_temperature(lambda ghz: centre / ghz) * _MICROKELVIN_PER_KELVIN

    @property
    def cmb_per_rj(self) -> float:
        """K_CMB for a Rayleigh-Jeans temperature of 1 K across the band."""
        return self.cmb_temperature(seds.rayleigh_jeans)

    def _integral(self, function: Callable[[Array], Array]) -> float:
        integrand = self.transmission * function(self.ghz)
        if self.ghz.size == 1:
            return float(integrand[0])
        return float(np.trapezoid(integrand, self.ghz))

    def __repr__(self) -> str:
        if self.ghz.size == 1:
            return f"{self.centre:.10g} GHz"
        return f"{self.centre:.1f} GHz, bandpass {fingerprint(self.ghz, self.transmission)}"


def _single_frequency(value: object) -> float | None:
    """The number in 93, "93" or "93 GHz"."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    if not isinstance(value, str):
        return None
    try:
        return float(value.strip().lower().removesuffix("ghz"))
    except ValueError:
        return None


def _rising(frequencies: Array, values: Array) -> tuple[Array, Array]:
    """Checked copies, by rising frequency."""
    form = "A bandpass is two lists of numbers of one length, (GHz, transmission)."
    try:
        ghz = np.array(frequencies, dtype=float)
        transmission = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(form) from None
    if ghz.ndim != 1 or ghz.size == 0 or ghz.shape != transmission.shape:
        raise InputError(form)
    if not (np.isfinite(ghz).all() and np.isfinite(transmission).all()):
        raise InputError("A frequency or its transmission is NaN, infinite or a word. Give a number for each.")
    if ghz[0] > ghz[-1]:
        ghz, transmission = ghz[::-1], transmission[::-1]
    if (unsorted := np.diff(ghz) <= 0).any():
        raise InputError(
            f"The frequencies are out of order or repeated, at {ghz[1:][unsorted][0]:g}. "
            "Put them before the transmission, and sort the rows by them."
        )
    if ghz[0] < 0 or ghz[-1] == 0:
        raise InputError(f"A frequency must be above 0 GHz, not {ghz[0]:g}.")
    # A spectrometer's table starts at 0, where no SED is defined.
    return ghz[ghz > 0], transmission[ghz > 0]
