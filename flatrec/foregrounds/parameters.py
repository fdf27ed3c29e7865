"""The parameters of the foreground model: their defaults, their checks, and the two named sets."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from flatrec.errors import InputError, unknown
from flatrec.foregrounds.templates import Template, user_template
from flatrec.options import kinds

PIVOT_GHZ = 150.0
"""Where every SED is 1."""

_MODELS = ("act-dr6", "none")

# The ranges are far wider than any measurement, and serve to catch slips of sign, unit and convention.
_POWER = kinds.not_negative("D_L")
_CROSS_POWER = kinds.number("D_L")
_CORRELATION = kinds.number("XI", lambda value: abs(value) <= 1, "from -1 to 1")
_FRACTION = kinds.number("X", lambda value: 0 <= value <= 1, "a fraction from 0 to 1")
_SLOPE = kinds.number("X", lambda value: abs(value) <= 4, "a power of l from -4 to 4")
_EMISSIVITY = kinds.number("BETA", lambda value: 0 <= value <= 5, "from 0 to 5")
_TEMPERATURE = kinds.number("K", lambda value: 3 <= value <= 100, "from 3 to 100 K")
_INDEX = kinds.number(
    "BETA",
    lambda value: -5 <= value <= -1.5,
    "from -5 to -1.5, as an index of Rayleigh-Jeans temperature (that of flux, less 2)",
)
_CUT_OFF = kinds.number("GHZ", lambda value: value >= PIVOT_GHZ, f"{PIVOT_GHZ:g} GHz or more")
_TEMPLATE = kinds.Kind("FILE", user_template)


def _parameter(default: float | None, kind: kinds.Kind) -> Any:
    return field(default=default, metadata={"kind": kind})


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """Amplitudes are D_l in µK_CMB², and slopes are powers of l in D_l.

    The defaults are ACT DR6's best fit (ACTCollaboration/act_dr6_mflike). That has no dust BB and no synchrotron,
    which are those of the Simons Observatory's model of its clean B-mode field (simonsobs/BBPower).
    """

    # Extragalactic amplitudes are at l = 3000 and 150 GHz.
    tsz: float = _parameter(3.501, _POWER)
    tsz_template: Template | None = field(default=None, metadata={"kind": _TEMPLATE})
    """The shape, in place of Battaglia's. It is scaled to `tsz`."""
    tsz_tilt: float | None = _parameter(None, _SLOPE)
    """A factor (l/3000)^tilt. None is ACT's −0.460 on Battaglia's shape, and 0 on `tsz_template`."""
    ksz: float = _parameter(0.987, _POWER)

    cib_clustered: float = _parameter(3.805, _POWER)
    cib_slope: float | None = _parameter(None, _SLOPE)
    """A power law for the clustered CIB, in place of Choi's shape."""
    cib_poisson: float = _parameter(7.648, _POWER)
    cib_beta: float = _parameter(1.865, _EMISSIVITY)
    cib_poisson_beta: float | None = _parameter(None, _EMISSIVITY)
    """None is `cib_beta`."""
    cib_temperature: float = _parameter(9.6, _TEMPERATURE)
    cib_polarization: float = _parameter(0.0, _FRACTION)
    """The CIB's EE and BB are each this squared times its TT."""
    tsz_cib: float = _parameter(0.0642, _CORRELATION)
    """ξ, the correlation of Compton y with the clustered CIB at l = 3000."""

    radio: float = _parameter(2.887, _POWER)
    radio_te: float = _parameter(-0.0250, _CROSS_POWER)
    radio_ee: float = _parameter(0.003756, _POWER)
    """BB too, as the sources' angles are random."""
    radio_beta: float = _parameter(-2.757, _INDEX)
    radio_max_ghz: float | None = _parameter(None, _CUT_OFF)
    """The sources are dark above this."""

    # Dust's are at l = 500 and 150 GHz.
    dust_tt: float = _parameter(7.97, _POWER)
    dust_te: float = _parameter(0.418, _CROSS_POWER)
    dust_ee: float = _parameter(0.168, _POWER)
    dust_bb: float = _parameter(0.0462, _POWER)
    """BBPower's 28 µK² at l = 80 and 353 GHz, brought here by its own slope, β = 1.54 and 20 K."""
    dust_tt_slope: float = _parameter(-0.6, _SLOPE)
    dust_ee_slope: float = _parameter(-0.4, _SLOPE)
    """Of TE too."""
    dust_bb_slope: float = _parameter(-0.16, _SLOPE)
    dust_beta: float = _parameter(1.5, _EMISSIVITY)
    dust_temperature: float = _parameter(19.6, _TEMPERATURE)

    # Synchrotron's are at l = 80 and 23 GHz, as B-mode surveys quote them. Neither source has any in temperature.
    synchrotron_tt: float = _parameter(0.0, _POWER)
    synchrotron_te: float = _parameter(0.0, _CROSS_POWER)
    synchrotron_ee: float = _parameter(3.2, _POWER)
    synchrotron_bb: float = _parameter(1.6, _POWER)
    synchrotron_slope: float = _parameter(-0.93, _SLOPE)
    synchrotron_beta: float = _parameter(-3.0, _INDEX)

    def __post_init__(self) -> None:
        for parameter in fields(self):
            value = getattr(self, parameter.name)
            if value is None and parameter.default is None:
                continue
            checked = parameter.metadata["kind"].check(f"The foreground parameter {parameter.name}", value)
            object.__setattr__(self, parameter.name, checked)

    @classmethod
    def of(cls, value: object = None) -> Self:
        """From "act-dr6", "none", or a mapping of the parameters that differ from its `model`, by default act-dr6."""
        if isinstance(value, cls):
            return value
        if value is None:
            return cls()
        if isinstance(value, str):
            return cls(**_named(value))
        if not isinstance(value, Mapping):
            raise InputError(f'foregrounds must be "act-dr6", "none" or a table of parameters, not {value!r:.60}.')
        changes = dict(value)
        start = _named(changes.pop("model", "act-dr6"))
        for name in changes:
            if name not in start:
                raise unknown("foreground parameter", str(name), ["model", *start])
        return cls(**(start | changes))

    def __repr__(self) -> str:
        """The nearer named model, and the parameters that differ from it."""
        changes = {model: self._changes_from(model) for model in _MODELS}
        model = min(_MODELS, key=lambda model: len(changes[model]))
        if not changes[model]:
            return model
        return f"{model} with {', '.join(changes[model])}"

    def _changes_from(self, model: str) -> list[str]:
        changed = sorted(name for name, value in _named(model).items() if getattr(self, name) != value)
        return [f"{name}={getattr(self, name)!r}" for name in changed]


def _named(model: object) -> dict[str, Any]:
    """Every parameter of a named model. "none" keeps the SEDs, so that they can still be deprojected."""
    name = kinds.choice(*_MODELS).check("foreground model", model)
    values = {}
    for parameter in fields(Parameters):
        is_amplitude = parameter.metadata["kind"] in (_POWER, _CROSS_POWER, _CORRELATION)
        values[parameter.name] = 0.0 if is_amplitude and name == "none" else parameter.default
    return values
