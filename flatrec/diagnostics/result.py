"""What a check of maps finds, as plain data."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

Numbers = tuple[float, ...]

PAIRS = {"TT": (0, 0), "EE": (1, 1), "BB": (2, 2), "TE": (0, 1), "TB": (0, 2), "EB": (1, 2)}


@dataclass(frozen=True)
class Finding:
    """A fault that is both significant and large enough to matter.

    kind: "source", "cloud", "gain", "polarization efficiency", "beam", "angle", "sign of TE", "convention",
        "missing modes", "already multiplied by its mask", "noise", or "spectra" if no known cause fits.
        "zeros", "not periodic" and "unit" are so gross that nothing else is tested.
    remedy: the values of the options in the message, by their names in Python.
    response, noise: the factors by which the fault multiplies GMV's response and its noise power.
    band: of several bands, the one that most likely has the fault, and whose keys the remedy gives.
    """

    kind: str
    message: str
    remedy: dict[str, float] = field(default_factory=dict)
    response: float = 1.0
    noise: float = 1.0
    band: str | None = None


@dataclass(frozen=True)
class Fit:
    """A fitted `value`, its `error` with the theory's uncertainty in it, and the value that was `stated`."""

    value: float
    error: float
    stated: float


@dataclass(frozen=True)
class Binned:
    """A measurement in bins centred on `x`, what the stated model expects of it, and its statistical error."""

    x: Numbers
    measured: Numbers
    model: Numbers
    error: Numbers


@dataclass(frozen=True)
class Source:
    """A compact source at a canonical, fractional pixel.

    peak: in µK, with the beam. flux: in Jy, if the map is at 150 GHz. radius: of a hole that hides it, in arcmin.
    ra, dec: in degrees, if the map's place on the sky is known.
    band: of several bands, the one that shows it; None for their combination.
    """

    row: float
    column: float
    peak: float
    significance: float
    flux: float
    radius: float
    ra: float | None = None
    dec: float | None = None
    band: str | None = None


@dataclass(frozen=True)
class Cloud:
    """A disc with far too much small-scale power, about a canonical, fractional pixel. A large cloud takes several.

    field: "T", "E" or "B". excess: its power in the disc, over what the model and the rest of the map give.
    significance: in Gaussian σ, for that one disc. chance: how many as significant a correct map has, on average.
    radius: of a hole that hides it, in arcmin.
    ra, dec: in degrees, if the map's place on the sky is known.
    band: as for a source.
    """

    row: float
    column: float
    field: str
    excess: float
    significance: float
    chance: float
    radius: float
    ra: float | None = None
    dec: float | None = None
    band: str | None = None


@dataclass(frozen=True)
class Tiles:
    """The test of the depth: in each tile, small-scale power over its mean, as measured and as ivar predicts."""

    rows: Numbers
    columns: Numbers
    measured: Numbers
    model: Numbers
    error: Numbers


@dataclass(frozen=True)
class Comparison:
    """Frequency bands against the `reference` one, which is taken to be as stated.

    fits: by band, its "gain", "beam" (FWHM in arcmin), "efficiency" and "angle" (degrees), from one joint fit.
    ratios: for "T" and "P", and then by band, its sky over the reference's against l; and for "angle", the turn between
        them in degrees. Their `model` is the fit.
    """

    reference: str
    fits: dict[str, dict[str, Fit]]
    ratios: dict[str, dict[str, Binned]]
    findings: tuple[Finding, ...]

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(
            reference=stored["reference"],
            fits={band: {name: Fit(**fit) for name, fit in own.items()} for band, own in stored["fits"].items()},
            ratios={name: _columns(each, Binned) for name, each in stored["ratios"].items()},
            findings=tuple(Finding(**finding) for finding in stored["findings"]),
        )


@dataclass(frozen=True)
class Diagnosis:
    """Maps of `shape`, compared with their model.

    bands: "TT", "EE", "BB", "TE", "TB", "EB" against l, as C_l in µK² with the beam and the noise in it.
    directions: the same against the angle of l from +RA in degrees, in units of the model's √(C^XX C^YY).
    fits: "gain", "efficiency", "angle" (degrees), "beam" (FWHM in arcmin), "noise_t" and "noise_p" (µK·arcmin),
        from one joint fit. Those that the maps cannot constrain are absent.
    depth: the test of ivar, for "T" and "P".
    area: the effective area behind the spectra, in deg².
    of_bands, comparison: where the maps combine frequency bands, each one's spectra and fits, and their comparison.
        The findings, sources and clouds here are then those of all.
    """

    shape: tuple[int, int]
    area: float
    bands: dict[str, Binned]
    directions: dict[str, Binned]
    fits: dict[str, Fit]
    depth: dict[str, Tiles]
    sources: tuple[Source, ...]
    findings: tuple[Finding, ...]
    clouds: tuple[Cloud, ...] = ()
    of_bands: dict[str, "Diagnosis"] | None = None
    comparison: Comparison | None = None

    @property
    def needs_mask(self) -> bool:
        return any(finding.kind in ("source", "cloud") for finding in self.findings)

    @property
    def spots(self) -> list[Source | Cloud]:
        """What a mask would hide."""
        return [*self.sources, *self.clouds]

    def to_json(self) -> dict[str, Any]:
        """Dictionaries, lists, strings and finite numbers."""
        return {name: _listed(value) for name, value in asdict(self).items()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_json`."""
        of_bands, comparison = stored.get("of_bands"), stored.get("comparison")
        return cls(
            shape=tuple(stored["shape"]),
            area=stored["area"],
            bands=_columns(stored["bands"], Binned),
            directions=_columns(stored["directions"], Binned),
            fits={name: Fit(**fit) for name, fit in stored["fits"].items()},
            depth=_columns(stored["depth"], Tiles),
            sources=tuple(Source(**source) for source in stored["sources"]),
            findings=tuple(Finding(**finding) for finding in stored["findings"]),
            clouds=tuple(Cloud(**cloud) for cloud in stored.get("clouds", ())),
            of_bands={name: cls.from_json(each) for name, each in of_bands.items()} if of_bands else None,
            comparison=Comparison.from_json(comparison) if comparison else None,
        )


def _columns(stored: dict[str, Any], kind: type) -> dict[str, Any]:
    return {key: kind(**{name: tuple(values) for name, values in each.items()}) for key, each in stored.items()}


def _listed(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _listed(item) for name, item in value.items()}
    return [_listed(item) for item in value] if isinstance(value, tuple) else value
