"""The couplings of physical effects: lensing, rotation, screening, a mask, and unresolved sources."""

from dataclasses import replace

from flatrec.arrays import Array, Radial
from flatrec.estimators.coupling import Coupling, Leg, Term
from flatrec.sky.fields import B, E, T
from flatrec.sky.spectra import CMBSpectra

TEMPERATURE = Leg(0, ((T, ()),))
POLARIZATION = Leg(2, ((E, ()), (B, ())), hand=1)


def multipole(l: Array) -> Array:
    return l


def _wiener_legs(cmb: CMBSpectra) -> tuple[Leg, Leg]:
    """T and Q + iU of the sky that the filtered fields predict: the paper's X_WF."""
    t = Leg(0, ((T, (cmb.tt,)), (E, (cmb.te,))))
    p = Leg(2, ((T, (cmb.te,)), (E, (cmb.ee,)), (B, (cmb.bb,))), hand=1)
    return t, p


def _gradient(leg: Leg) -> Leg:
    """∂_x + i ∂_y, which raises the spin by one."""
    return leg.times(multipole)._replace(spin=leg.spin + 1)


def lensing(cmb: CMBSpectra) -> Coupling:
    """The coupling of φ: Table I of the paper with its B∇B term, written as T̄ ∇T_WF + Re P̄* ∇P_WF."""
    t, p = _wiener_legs(cmb)
    terms = (
        Term(_gradient(t), TEMPERATURE),
        Term(_gradient(p), POLARIZATION.conjugate(), 0.5),
        Term(_gradient(p.conjugate()), POLARIZATION, 0.5),
    )
    return Coupling(terms, power=1)


def modulation(cmb: CMBSpectra) -> Coupling:
    """The coupling of m in X(x) → (1 + m(x)) X(x), as a mask or a gain error gives."""
    t, p = _wiener_legs(cmb)
    return Coupling((Term(t, TEMPERATURE), Term(p, POLARIZATION.conjugate())), power=0)


def screening(cmb: CMBSpectra) -> Coupling:
    """The coupling of τ, as `sky/distortions.py` carries it."""
    return replace(modulation(cmb).with_terms(lambda term: term._replace(scale=-0.5)), power=2)


def rotation(cmb: CMBSpectra) -> Coupling:
    """The coupling of α, likewise: Re P̄* 2i P_WF. Its parity is that of a curl."""
    return Coupling((Term(_wiener_legs(cmb)[1], POLARIZATION.conjugate(), -1.0),), power=2, curl=True)


def sources(profile: Radial | None = None) -> Coupling:
    """The coupling of the local power of unpolarized sources: f_TT = u(l1) u(l2), or 1 for points."""
    leg = TEMPERATURE if profile is None else TEMPERATURE.times(profile)
    return Coupling((Term(leg, leg, 0.5),), power=0)
