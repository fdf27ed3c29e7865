"""The path for older runs, which have no model.npz.

Their model is rebuilt from their settings and from the tables that those only name, which must be given again. It is
then held to the N0 that the run wrote. Newer runs need none of this: see `reconstruct/model.py`.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from flatrec.arrays import Array
from flatrec.biases.curves import n0_curves
from flatrec.biases.result import NoiseCurves
from flatrec.cosmology.repeated import NOISE_SHAPE, NOISES, loaded, offered_experiment
from flatrec.errors import FlatrecWarning, InputError
from flatrec.estimators.catalogue import Catalogue, EstimatorOptions
from flatrec.filtering.model import Covariance
from flatrec.instrument.choice import spectra_of
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.plane import Plane
from flatrec.iterative.forecast import iterated_n0
from flatrec.options.analysis import Estimation, Robustness
from flatrec.options.declare import Given, Settings
from flatrec.options.names import GMV, Name, parse
from flatrec.sky.curve import Curve
from flatrec.sky.fields import E, T
from flatrec.sky.grid import Grid
from flatrec.solvers.abilities import abilities_of

_SAME_N0 = 0.005  # N0 curves are good to 0.1 %
_SIMILAR_N0 = 0.1  # where the run's own model cannot be had; it changes the corrections by a few per cent of themselves
_FURTHEST_DEPTH = 1e8  # in power, from the noise that was stated


def rebuilt(settings: Settings, noise: NoiseCurves, given: Given) -> tuple[Catalogue, Name]:
    """`given` has the run's tables again. The result has the run's N0, or else it is refused."""
    name, spectra = parse(settings["estimator"]), spectra_of(given)
    chosen = Estimation.take(given)
    if given.keys() & {"estimator", "harden"} and chosen.names(str(name)) != (name,):
        raise InputError(f"The run's estimator is {name}. Leave out estimator and harden.")
    for key in sorted(given.keys() & settings.keys() & {"weights", "fields"}):
        if settings[key] != chosen.value(key):
            raise _other(key, settings[key], chosen.value(key))
    if repr(spectra) != settings["spectra"]:
        raise InputError(
            f"The run was not made with {'these' if 'spectra' in given else 'the default'} spectra, and it has no "
            "model.npz to hold its own. Give the same spectra (--spectra) as then."
        )

    experiment, exact = _experiment(settings, given)
    options = EstimatorOptions(**_restored(Robustness.declared(), settings, loaded(Robustness, given), given))
    shape, pixel = (str(settings[key]).split("x") for key in ("size", "pixel"))
    grid = Grid((int(shape[0]), int(shape[1])), (float(pixel[0]), float(pixel[1])))
    fields = str(settings["fields"]) if "fields" in settings else None
    catalogue = Catalogue(Covariance.of(spectra, experiment, fields, grid), str(settings["weights"]), options)
    return _matched(catalogue, name, noise, "ivar" in str(settings["footprint"]) or not exact, exact), name


def _experiment(settings: Settings, given: Given) -> tuple[Experiment, bool]:
    """Also whether its noise is the run's own, and not a stand-in for one that was measured from splits."""
    declared = Experiment.declared()
    typed = {name: given[name] for name in declared if name in given}
    offered = offered_experiment(settings, given)
    if "noise_p" in offered and "noise_p" not in settings and "noise_e" in settings:
        shared = offered.pop("noise_p")
        offered = {"noise_e": shared, "noise_b": shared} | offered
        typed = typed | dict.fromkeys(["noise_e", "noise_b"] * ("noise_p" in typed))

    tables = [name for name in NOISES if isinstance(settings.get(name), str)]
    if "noise splits" not in str(settings["footprint"]) or all(repr(offered.get(n)) == settings[n] for n in tables):
        return Experiment(**_restored(declared, settings, offered, typed)), True
    if not offered.keys() & set(NOISES):
        raise InputError(
            "The run's noise was measured from splits, and is not stored. Describe it roughly, with --noise-t, "
            "--noise-p and any --knee-t or --knee-p: its level is then fitted to the run's N0."
        )
    stand_in = {name: value for name, value in offered.items() if name in NOISE_SHAPE}
    rest = [name for name in declared if name not in NOISE_SHAPE]
    return Experiment(**_restored(rest, settings, offered, typed), **stand_in), False


def _restored(names: Iterable[str], settings: Settings, offered: Given, typed: Given) -> dict[str, Any]:
    """These options as the run had them: its own numbers, and the offered tables that have its fingerprints.

    What is `typed` must agree with the run. What a preset or a file offers may have been overridden there.
    """
    values = {}
    for name in names:
        own, offer = settings.get(name), offered.get(name)
        if isinstance(own, str) and repr(offer) != own:
            cause = "is not stored" if offer is None else "differs from the one given"
            raise InputError(
                f"The run's {name} was a table, which {cause}. The run has no model.npz, so "
                "give it again, by the same option or --experiment as then."
            )
        if not isinstance(own, str) and offer is not None and not _same(own, offer):
            if name in typed:
                raise _other(name, own, offer)
            message = (
                f"The run had {_named(name, own)}, and that holds here, in place of the experiment's {_shown(offer)}."
            )
            warnings.warn(message, FlatrecWarning, 2)
        if own is not None:
            values[name] = offer if isinstance(own, str) else own
    return values


def _same(own: object, offer: object) -> bool:
    if isinstance(own, float) and isinstance(offer, float):
        return math.isclose(own, offer, rel_tol=1e-6)
    return own == offer or (own is None and offer is False)


def _named(name: str, value: object) -> str:
    return f"no {name}" if value is None else f"{name} = {value}"


def _other(name: str, own: object, offer: object) -> InputError:
    return InputError(
        f"The run had {_named(name, own)}, not {_shown(offer)}. Leave it out: a run has its own settings."
    )


def _shown(value: object) -> str:
    return "table" if isinstance(value, Curve | Plane) else repr(value)


def _matched(catalogue: Catalogue, name: Name, noise: NoiseCurves, free_depth: bool, exact: bool) -> Catalogue:
    """Held to the run's N0. An ivar map, which the run does not store, set the depth: that is fitted to N0."""
    if not abilities_of(name).bilinear and str(GMV) in noise.n0:
        name = GMV
    target = noise.n0[str(name)]
    # The MAP's curve is that of the patch's own modes, which are few at low L. N0 is rough where few pairs reach.
    lowest = (
        3 * max(catalogue.covariance.grid.fundamental)
        if not abilities_of(name).bilinear and catalogue.covariance.grid
        else 10
    )
    usable = np.flatnonzero(np.isfinite(target) & (min(lowest, noise.L[-1] / 2) <= noise.L))
    usable = usable[: max(2, np.searchsorted(noise.L[usable], 1.5 * catalogue.covariance.lmax))]
    at = np.unique(usable[np.linspace(0, usable.size - 1, 16).astype(int)])
    n0 = _n0_model(name, noise.L, at)

    def at_depth(logs: Array) -> Catalogue:
        experiment = catalogue.covariance.experiment.with_noise_scaled(*np.exp(logs[[0, -1]]))
        return replace(catalogue, covariance=replace(catalogue.covariance, experiment=experiment))

    exact, found = exact and abilities_of(name).bilinear, catalogue
    miss = np.log(n0(catalogue) / target[at])
    if free_depth and not abs(miss).max() < 1e-5:
        start, bound = np.zeros(len({T, E} & {*catalogue.covariance.fields})), np.log(_FURTHEST_DEPTH)

        def misses(logs: Array) -> Array:
            return np.log(n0(at_depth(logs)) / target[at])

        def slopes(logs: Array) -> Array:
            # Wide steps, since an iterated N0 is smooth only to its tolerance.
            return np.transpose([misses(logs + h) - misses(logs - h) for h in 0.1 * np.eye(logs.size)]) / 0.2

        fit = least_squares(
            misses, start, slopes, bounds=(-bound, bound), xtol=1e-3, ftol=1e-3, gtol=1e-12, max_nfev=30
        )
        found, miss = at_depth(fit.x), fit.fun

    worst = np.expm1(abs(miss).max())
    if not worst <= (_SAME_N0 if exact else _SIMILAR_N0):
        raise InputError(
            f"This model's N0 differs from the run's own, in noise.ecsv, by up to {worst:.1%}, so it is not the one "
            "that made the bandpowers. Give the run's experiment and spectra, and keep its files together."
        )
    if not exact and abilities_of(name).bilinear:
        message = f"The noise that is given stands in for the run's measured one. Their N0 agree to {worst:.1%}."
        warnings.warn(message, FlatrecWarning, 2)
    return found


def _n0_model(name: Name, L: Array, at: Array) -> Callable[[Catalogue], Array]:
    def quadratic(catalogue: Catalogue) -> Array:
        return n0_curves([catalogue(name)], L)[0][at]

    def iterated(catalogue: Catalogue) -> Array:
        data = catalogue.covariance
        experiment = replace(data.experiment, pixel_window=False)
        return iterated_n0(data.spectra, experiment, fields=data.stokes, lmax_phi=int(L[-1])).n0[at]

    return iterated if not abilities_of(name).bilinear else quadratic
