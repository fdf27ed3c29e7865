"""Every estimator by name: which couplings, on which filter."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.estimators import effects, ho02, shear
from flatrec.estimators.coupling import Coupling, Term
from flatrec.estimators.estimator import Estimator
from flatrec.filtering.model import Covariance, InverseCovariance
from flatrec.filtering.two_maps import SECOND, TwoMaps
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.forms import load
from flatrec.instrument.noise import Noise
from flatrec.instrument.second_map import SecondMap
from flatrec.options.analysis import Robustness
from flatrec.options.declare import Need
from flatrec.options.names import DISTORTIONS, PAIRS, QUADRATIC, SQUEEZED, Name
from flatrec.options.refusals import features_of, require_compatible
from flatrec.sky.curve import Curve
from flatrec.sky.fields import B, E, T
from flatrec.sky.spectra import CMBSpectra, in_couplings


@dataclass(frozen=True, kw_only=True)
class EstimatorOptions(Robustness):
    """The settings of the estimators that resist foregrounds.

    profile: the harmonic profile u(l) for `+profile`, as a file (harmonic or radial) or a pair (l, u).
    lmax_magnification: the last multipole at which the hybrids trust more than the shear.
    lmin_gradient, lmax_gradient: the multipoles of the gradient leg, where they are fewer than the experiment's.
    cleaned_noise: the noise of the second temperature map of `+cleaned`, in any form that noise_t takes.
        That map has the first one's beam, and no foreground.
    shared_noise: whether that map holds the first one's noise too, as a constrained ILC does.
    cleaned_cross: in place of that, the cross-spectrum of the two maps' noise and foregrounds, as it is in the maps.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        load(self)

    def second_map(self, experiment: Experiment) -> SecondMap:
        second = experiment.cleaned(cast(Noise, self.cleaned_noise))
        return SecondMap(experiment, second, self.shared_noise, cast(Noise | None, self.cleaned_cross))


@dataclass(frozen=True)
class Between:
    first: int
    last: int

    def __call__(self, l: Array) -> Array:
        return 1.0 * ((l >= self.first) & (l <= self.last))


@dataclass(frozen=True)
class Catalogue:
    """The estimators for one data covariance. They share their couplings, and so their transforms."""

    covariance: Covariance
    weights: str = "gradient"
    options: EstimatorOptions = field(default_factory=EstimatorOptions)
    tolerance: float = ho02.MAP_TOLERANCE

    def __call__(self, name: Name) -> Estimator:
        require_compatible(*features_of(name))
        if name.base not in QUADRATIC:
            raise InputError(
                "The estimator map is not quadratic, so it cannot stand beside those that are, or have their noise "
                "curves. Reconstruct with it alone, forecast it with flatrec.iterated_n0, or use gmv."
            )
        parts, nuisances = self._parts(name.base)
        target = self._effect(name.base) if name.base in DISTORTIONS else self.lensing
        nuisances += tuple(self._effect(kind) for kind in name.harden)
        if not parts or not all(coupling.terms for coupling in nuisances):
            have = "temperature" if T in self.covariance.fields else "polarization"
            remedy = "Leave out the hardening." if parts else "Use gmv, which takes whatever the map has."
            if not parts and name.base == "rotation":
                remedy = "A rotation shows only in polarization, so give maps of Q and U."
            raise InputError(f"The estimator {name} needs fields that the data lack: there is only {have}. {remedy}")
        if self.covariance.experiment.isotropic:  # where a field of the other parity cannot reach the estimate
            nuisances = tuple(coupling for coupling in nuisances if coupling.curl == target.curl)
        jumps: tuple[int, ...] = (self.options.lmax_magnification,) if name.base.startswith("hybrid") else ()
        if Need.GRADIENT in name.meets and (cut := self._gradient_cut):
            parts = tuple(part.with_terms(lambda term: term._replace(a=term.a.times(cut))) for part in parts)
            jumps = (cut.first, cut.last)
        filtering, sky = InverseCovariance(self.covariance, name.joint), self.lensing if name.field != "kappa" else None
        estimator = Estimator(str(name), parts + nuisances, filtering, target, nuisances, jumps, sky)
        return self._with_cleaned_leg(estimator, filtering) if name.cleaned else estimator

    def each(self, names: Iterable[Name], *, curl: bool = False) -> list[Estimator]:
        """These estimators, followed on request by their curl twins."""
        estimators = [self(name) for name in names]
        return estimators + [estimator.curl() for estimator in estimators if curl and estimator.has_curl]

    @cached_property
    def lensing(self) -> Coupling:
        return self._observed(effects.lensing(self._cmb))

    @property
    def _cmb(self) -> CMBSpectra:
        return in_couplings(self.covariance.spectra, self.weights)

    @cached_property
    def _gradient_cut(self) -> "Between | None":
        """Hu, DeDeo and Vale (astro-ph/0701276): a cluster's own lensing should not enter the gradient."""
        first, last, covariance = self.options.lmin_gradient, self.options.lmax_gradient, self.covariance
        if first is None and last is None:
            return None
        lowest = min(covariance.experiment.range(field)[0] for field in covariance.fields)
        cut = Between(max(first or 0, lowest), min(last or covariance.lmax, covariance.lmax))
        if cut.first >= cut.last:
            raise InputError(f"The gradient leg has none of the multipoles {lowest} to {covariance.lmax}. Widen it.")
        return cut

    @cached_property
    def _exact_te(self) -> Coupling:
        block = self._pair("te")
        return ho02.exact_te(block, self.covariance, self.tolerance) if block.terms else block

    def _observed(self, coupling: Coupling) -> Coupling:
        return coupling.between(self.covariance.fields, self.covariance.fields)

    def _pair(self, name: str) -> Coupling:
        if name == "te-ho02":
            return self._exact_te
        return self.lensing.between(("teb".index(name[0]),), ("teb".index(name[1]),))

    def _parts(self, base: str) -> tuple[tuple[Coupling, ...], tuple[Coupling, ...]]:
        """The parts of an estimator, and the nuisances that belong to its definition."""
        if base in SQUEEZED:
            return self._squeezed(base) if T in self.covariance.fields else ((), ())
        if base in DISTORTIONS:
            return tuple(part for part in [self._effect(base)] if part.terms), ()
        family, _, half = base.partition("-")
        if family in ("gmv", "sqe"):
            halves = {"even": ((T, E), (T, E)), "odd": ((T, E), (B,))}
            parts = [self.lensing.between(*halves[half]) if half else self.lensing]
        elif family in ("oh03", "ho02"):
            pairs = {"even": PAIRS[:3], "odd": PAIRS[3:]}.get(half, PAIRS)
            parts = [self._pair("te-ho02" if (family, pair) == ("ho02", "te") else pair) for pair in pairs]
        else:
            parts = [self._pair(base)]
        return tuple(part for part in parts if part.terms), ()

    def _squeezed(self, base: str) -> tuple[tuple[Coupling, ...], tuple[Coupling, ...]]:
        tt, split = self._cmb.tt, self.options.lmax_magnification
        if base == "shear":
            return (shear.shear(tt, self.covariance),), ()
        if base == "magnification":
            return (shear.magnification(tt, self.covariance),), ()
        first, last = self.covariance.experiment.range(T)
        if not first < split < last:
            raise InputError(f"lmax_magnification = {split} must lie inside T's range, {first} to {last}.")
        if base == "hybrid":
            return (shear.shear(tt, self.covariance), shear.magnification(tt, self.covariance, split)), ()
        return (self._pair("tt"),), shear.isotropic_power(split, last)

    def _effect(self, kind: str) -> Coupling:
        if kind == "lensing":
            return self.lensing
        if effect := {"mask": effects.modulation, "tau": effects.screening, "rotation": effects.rotation}.get(kind):
            return self._observed(effect(self.covariance.spectra.lensed))
        if kind == "profile" and self.options.profile is None:
            raise InputError("Hardening against a profile needs one. Give it as the option profile.")
        return self._observed(effects.sources(cast(Curve, self.options.profile) if kind == "profile" else None))

    def _with_cleaned_leg(self, estimator: Estimator, first: InverseCovariance) -> Estimator:
        """Each part twice, with the cleaned map in one leg and then in the other (arXiv:2004.01139)."""
        if T not in self.covariance.fields:
            raise InputError(
                f"The cleaned leg of {estimator.name} is one of temperature, and the data have only polarization. "
                "Give T too, or leave out the cleaned map."
            )
        if self.options.cleaned_noise is None:
            raise InputError(f"{estimator.name} needs the noise of its cleaned map. Give it as cleaned_noise.")
        maps = self.options.second_map(self.covariance.experiment)
        second = replace(first, assumed=replace(self.covariance, experiment=maps.second))

        def moved(channel: int) -> int:
            return channel + SECOND

        parts = [part.with_terms(lambda t: Term(t.a.moved(moved), t.b, t.scale)) for part in estimator.parts]
        # Where the two legs are alike, as for sources, the other order would be the same part again.
        unlike = [part for part in estimator.parts if any(term.a != term.b for term in part.terms)]
        parts += [part.with_terms(lambda t: Term(t.a, t.b.moved(moved), t.scale)) for part in unlike]
        return replace(estimator, parts=tuple(parts), filter=TwoMaps(first, second, maps))
