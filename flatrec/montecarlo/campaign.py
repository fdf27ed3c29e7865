"""A validation campaign: an analysis, and the skies to try it on."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from flatrec import settings as known
from flatrec.arrays import Array
from flatrec.delensing.engine import Plan
from flatrec.delensing.forecast import LMAX_TEMPLATE
from flatrec.errors import InputError
from flatrec.estimators.names import parse
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.reconstruct.analysis import Analysis, named_values, plain
from flatrec.reconstruct.pipeline import pipeline_bytes
from flatrec.reconstruct.posterior import ITERATIONS
from flatrec.settings import Settings
from flatrec.simulation.gaussian import Stream, generator
from flatrec.simulation.noise import cleaning
from flatrec.simulation.simulator import Simulator, simulation_bytes
from flatrec.simulation.sources import Sources
from flatrec.sky.binning import Bins
from flatrec.sky.fields import T
from flatrec.sky.grid import ARCMIN
from flatrec.sky.spectra import Spectra

OWN = ("fields", "sims", "seed", "bins", "curl", "splits", "data_lensing", "data_noise")
DELENSING = ("r", "lmax_template", "exclude_b", "iterations")
KEYS = (*known.ANALYSIS, *known.PATCH, *known.SOURCES, *OWN, "delens", *DELENSING)

FEWEST_SIMS = 8
FEWEST_SPLITS = 4


@dataclass(frozen=True)
class Campaign:
    """`sky` is the experiment that is simulated: the analysis's own, less the shot noise of `sources`.

    data_lensing, data_noise: factors on C^φφ and on the noise power of the skies that stand in for data.
    plans: with any, it is these that are validated, and tensors of this `r` should pass through them.
    """

    analysis: Analysis
    sky: Experiment
    edges: Array
    sims: int
    seed: int = 0
    curl: bool = True
    sources: Sources | None = None
    splits: int = 1
    data_lensing: float = 1.0
    data_noise: float = 1.0
    plans: tuple[Plan, ...] = ()
    r: float = 0.0

    def __post_init__(self) -> None:
        generator(self.seed, 0, Stream.CMB)
        if self.sims < FEWEST_SIMS:
            raise InputError(f"Errors need at least {FEWEST_SIMS} simulations, not {self.sims}.")
        if self.splits != 1 and self.splits < FEWEST_SPLITS:
            raise InputError(f"The cross-only spectrum needs {FEWEST_SPLITS} or more splits, not {self.splits}.")
        if not (0 < self.data_lensing < np.inf and 0 < self.data_noise < np.inf):
            raise InputError("data_lensing and data_noise are factors on a power, and must be above 0.")
        if self.sources is not None and not self.analytic:
            raise InputError("The bias from sources is measured on whole, periodic skies. Leave out one or the other.")
        if self.plans and (self.sources or (self.splits, self.data_lensing, self.data_noise) != (1, 1, 1)):
            raise InputError("A delensing campaign has no sources, splits or altered data. Leave those out.")
        if not 0 <= self.r < np.inf:
            raise InputError(f"The tensor-to-scalar ratio must be 0 or more, not {self.r}.")
        if any(parse(name).cleaned for name in self.analysis.names):
            self._check_cleaned()
        if not Bins(self.analysis.out, self.edges).modes.any():
            spacing = max(self.analysis.out.grid.fundamental)
            raise InputError(
                f"No bin holds a mode of this patch, whose modes are {spacing:.0f} apart in L. Widen them."
            )
        # Mistakes in the settings should surface here, and not in every worker.
        self.analysis.footprint.grid.require(max(self.analysis.estimators()[0].lmax, self.analysis.lmax_phi))

    @classmethod
    def read(cls, path: str | os.PathLike[str] | None, changes: Mapping[str, Any]) -> Self:
        return cls.from_settings(Settings.read(path, KEYS, changes))

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        sky, sources = settings.experiment(default="so"), settings.sources()
        experiment = sky if sources is None else sources.added_to(sky)
        (_, footprint), names = settings.patch(sky), settings.names("gmv,oh03,sqe")
        analysis = settings.analysis(footprint, experiment, names, settings.get("fields", kind=str))
        settings.warn_of_unused(names, sky, footprint)
        plans: tuple[Plan, ...] = ()
        if settings.get("delens", False):
            plans = tuple(_plan(settings, analysis, name) for name in names)
            analysis = replace(analysis, names=tuple(plan.analysis.names[0] for plan in plans))
        elif stray := settings.given(DELENSING):
            raise InputError(f"{next(iter(stray))} belongs to a delensing campaign. Set delens, or leave it out.")
        return cls(
            analysis,
            sky,
            settings.edges(analysis),
            settings.get("sims", 100),
            settings.get("seed", 0),
            settings.get("curl", True),
            sources,
            settings.get("splits", 1),
            settings.get("data_lensing", 1.0),
            settings.get("data_noise", 1.0),
            plans,
            settings.get("r", 0.0),
        )

    @property
    def analytic(self) -> bool:
        """Whether the skies are simple enough for the analytic N0 and N1 to be their whole bias."""
        return self.analysis.footprint.whole and (self.splits, self.data_lensing, self.data_noise) == (1, 1, 1)

    @property
    def settings(self) -> dict[str, Any]:
        """All that a result depends on. The number of simulations is not among it: a campaign can grow."""
        own = {name: getattr(self, name) for name in ("seed", "curl", "splits", "data_lensing", "data_noise")}
        sources = {} if self.sources is None else named_values(self.sources)
        own |= {"bins": ",".join(f"{edge:g}" for edge in self.edges)}
        for plan in self.plans:
            own |= {"delens": ",".join(plan.name for plan in self.plans), "r": self.r} | plain(plan.settings)
        return self.analysis.settings | plain(own | {f"source_{name}": value for name, value in sources.items()})

    @property
    def threads(self) -> int:
        return self.analysis.method.threads

    @property
    def worker_bytes(self) -> float:
        footprint, estimators = self.analysis.footprint, self.analysis.estimators()
        pipeline = pipeline_bytes(footprint.grid, estimators, solves=self.analysis.method.solves(footprint))
        return 150e6 + pipeline + simulation_bytes(footprint.grid, self.analysis.covariance.lmax)

    def simulator(self) -> Simulator:
        return self._simulator(self.analysis.footprint, self.analysis.spectra, self.sky)

    def data_simulator(self) -> Simulator:
        """For the skies that stand in for data, which may differ from what the analysis assumes."""
        footprint, factor = self.analysis.footprint, self.data_noise
        if footprint.ivar is not None:
            footprint = replace(footprint, ivar=footprint.ivar / factor)
        spectra = self.analysis.spectra.with_lensing_scaled(self.data_lensing)
        return self._simulator(footprint, spectra, self.sky.with_noise_scaled(factor, factor))

    def _simulator(self, footprint: Footprint, spectra: Spectra, experiment: Experiment) -> Simulator:
        fields = self.analysis.covariance.fields
        return Simulator(footprint, spectra, experiment, fields=fields, sources=self.sources, threads=self.threads)

    def _check_cleaned(self) -> None:
        options = self.analysis.options
        if not self.analytic or not options.shared_noise:
            raise InputError("A cleaned leg is simulated only on whole, periodic skies, with shared_noise.")
        if options.cleaned_noise is not None and T in self.sky.fields:
            l = np.arange(*self.sky.range(T), dtype=float)
            cleaned, grid = self.sky.cleaned(options.cleaned_noise), self.analysis.footprint.grid
            extra = cleaning(self.analysis.experiment, cleaned, l, 0 * l, grid)[1]
            if (extra < 0).any():
                least = np.sqrt((cleaned.noise(T, l, 0 * l) - extra)[extra.argmin()]) / ARCMIN
                raise InputError(
                    f"Removing the foregrounds leaves at least {least:.3g} µK·arcmin of noise at "
                    f"l = {l[extra.argmin()]:.0f}. Raise cleaned_noise above that."
                )


def _plan(settings: Settings, analysis: Analysis, name: str) -> Plan:
    return Plan(
        replace(analysis, names=("gmv" if name == "map" else name,)),
        settings.get("iterations", ITERATIONS) if name == "map" else None,
        settings.get("lmax_template", LMAX_TEMPLATE),
        settings.get("exclude_b", True),
    )
