"""Each numerical claim in the paper's text, beside what flatrec finds.

A figure that the paper gives as "about x %" agrees if ours is within one percentage point of it. Claims in
words have the range that we take them to mean. The paper does not state its lmin or its cosmology.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.options.instrument import PRESETS
from flatrec.paper.curves import NOISELESS, PaperCurves

TITLES = {"planck": "Planck", "so": "SO", "cmbs4": "CMB-S4", NOISELESS: "noiseless"}
_DEEP = ("so", "cmbs4")


class Claim(NamedTuple):
    """It holds if `ours` is from `low` to `high`."""

    text: str
    paper: str
    ours: float
    unit: str
    low: float
    high: float

    @property
    def agrees(self) -> bool:
        return bool(self.low <= self.ours <= self.high)


def claims(curves: PaperCurves) -> list[Claim]:
    return [*_n0_claims(curves), *_n1_claims(curves), *_appendix_claims(curves)]


def _about(text: str, percent: float, ours: float) -> Claim:
    return Claim(text, f"about {percent:g} %", ours, "%", percent - 1, percent + 1)


def _excess(curves: PaperCurves, experiment: str, top: str, bottom: str, low: float = 0, high: float = np.inf) -> Array:
    """By how many per cent one estimator is noisier than another, over a range of L."""
    return 100 * (curves.ratio(experiment, top, bottom) - 1)[(low <= curves.L) & (high >= curves.L)]


def _n0_claims(c: PaperCurves) -> Iterator[Claim]:
    yield _about("SO: HO02 is noisier than GMV by up to", 9, _excess(c, "so", "ho02", "gmv").max())
    yield _about("SO: SQE is noisier than GMV by up to", 11, _excess(c, "so", "sqe", "gmv").max())
    yield _about("Planck: SQE over GMV for L ≤ 500", 3, _excess(c, "planck", "sqe", "gmv", 0, 500).mean())
    yield _about("Planck: SQE over GMV near L = 2000", 6, _excess(c, "planck", "sqe", "gmv", 1700, 2300).max())
    for name, percent in zip(_DEEP, (11, 12), strict=True):
        text = f"{TITLES[name]}: SQE over GMV"
        yield _about(f"{text} for L ≤ 100", percent, _excess(c, name, "sqe", "gmv", 0, 100).mean())
        yield _about(f"{text} near L = 2000", percent, _excess(c, name, "sqe", "gmv", 1700, 2300).max())
    gains = np.concatenate([_excess(c, name, "sqe", "ho02") for name in PRESETS])
    yield _about("SQE over HO02, least", 1, gains.min())
    yield _about("SQE over HO02, most", 8, gains.max())
    low_L = np.concatenate([_excess(c, name, "oh03", "ho02", 0, 100) for name in PRESETS])
    yield Claim("OH03 over HO02 for L ≤ 100, most", "below 0.5 %", low_L.max(), "%", 0, 0.5)
    yield Claim("OH03 over HO02 for L ≤ 100, least", "above 0", low_L.min(), "%", 0, np.inf)
    gain = -_excess(c, "cmbs4", "oh03", "ho02", 300).min()
    yield Claim("CMB-S4: OH03 beats HO02 at high L by up to", "about 0.08 %", gain, "%", 0.04, 0.16)
    gain = _excess(c, "planck", "ho02", "gmv", 1000).max()
    yield Claim("Planck: HO02 over GMV for L ≥ 1000", "almost equal", gain, "%", 0, 1)
    least = min(_excess(c, name, "ho02", "gmv").min() for name in _DEEP)
    yield Claim("SO and CMB-S4: HO02 over GMV, least", "above 0", least, "%", 0, np.inf)
    least = min((c.signal / c.n0[name, "gmv"])[c.L < 100].min() for name in _DEEP)
    yield Claim("SO and CMB-S4: signal over N0 for L < 100, least", "signal dominates", least, "", 1, np.inf)


def _n1_claims(c: PaperCurves) -> Iterator[Claim]:
    factors = {name: float(np.median(c.n0[name, "gmv"] / abs(c.n1[name, "gmv"]))) for name in PRESETS}
    yield Claim("Planck: N0 over N1, median in L", "two orders of magnitude", factors["planck"], "", 10**1.5, 10**2.5)
    for name in _DEEP:
        yield Claim(f"{TITLES[name]}: N0 over N1, median in L", "a few to about 10", factors[name], "", 2, 10**1.5)
    for name in _DEEP:
        larger = c.n1[name, "gmv"] >= c.n1[name, "sqe"]
        last = c.L[larger][0] if larger.any() else c.L[-1]
        yield Claim(f"{TITLES[name]}: GMV's N1 is below SQE's up to L", "about 1800", last, "", 1500, 2100)
    difference = 100 * np.median(abs(c.n1["planck", "sqe"] / c.n1["planck", "gmv"] - 1)[c.L > 200])
    yield Claim("Planck: the two N1 differ for L > 200, median", "almost the same", difference, "%", 0, 2)
    share = max((c.n1[name, "gmv"] / c.signal).max() for name in _DEEP)
    yield Claim("N1 over the signal at small scales, most", "comparable", share, "", 0.3, np.inf)


def _appendix_claims(c: PaperCurves) -> Iterator[Claim]:
    for last, bound in (2000, 0.01), (3000, 0.03):
        change = max(100 * abs(finer / c.n0[key] - 1)[last >= c.L].max() for key, finer in c.refined.items())
        yield Claim(f"Change of N0 at twice the resolution, L ≤ {last}", f"below {bound} %", change, "%", 0, bound)
    gain = max(_excess(c, name, "ho02-odd", "gmv-odd").max() for name in PRESETS)
    yield Claim("{TB, EB}: HO02 over GMV, most", "almost equal", gain, "%", 0, 2)
    gap = abs(_excess(c, "cmbs4", "ho02-even", "gmv-even") - _excess(c, NOISELESS, "ho02-even", "gmv-even")).max()
    yield Claim("{TT, TE, EE}: CMB-S4's gain against the noiseless one", "very close", gap, "%", 0, 2)
