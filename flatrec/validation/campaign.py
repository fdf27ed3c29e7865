"""A validation campaign: an analysis, the skies to try it on, and what is to be checked."""

from dataclasses import dataclass, field, replace
from typing import Self

from flatrec.debiasing.ensemble import Ensemble
from flatrec.delensing.tiles import DomainPlan
from flatrec.errors import InputError
from flatrec.instrument.bands import BandModel
from flatrec.instrument.choice import band_keys_of, experiment_of
from flatrec.io.options import read_options
from flatrec.observation.unobserved import domain_without_maps
from flatrec.options.analysis import Estimation, Template
from flatrec.options.commands import VALIDATE
from flatrec.options.declare import Given, Need, Settings, report_idle
from flatrec.options.kinds import FilePath
from flatrec.options.maps import PlacedPatch
from flatrec.options.simulations import MonteCarlo, SkyMaps, Tensors, Trial
from flatrec.simulation.bands import require_seds
from flatrec.simulation.given import GivenSky, listed
from flatrec.simulation.painting import Painter, lenses_to_follow
from flatrec.simulation.sources import Sources
from flatrec.simulation.survey import needs_met
from flatrec.sky.fields import B, T
from flatrec.solvers.abilities import as_quadratic


@dataclass(frozen=True)
class Campaign:
    """plans: with any, it is these that are validated, and the `tensors` should pass through them.

    given: lenses and foregrounds whose biases are measured, beside the test on Gaussian skies.
    painter: likewise, of foregrounds that follow the lenses and have an SED.
    """

    ensemble: Ensemble
    plans: tuple[DomainPlan, ...] = ()
    tensors: Tensors = field(default_factory=Tensors)
    given: GivenSky | None = None
    painter: Painter | None = None

    def __post_init__(self) -> None:
        ensemble = self.ensemble
        if ensemble.sources is not None and not self.analytic:
            raise InputError("The bias from sources is measured on whole, periodic skies. Leave out one or the other.")
        measures_biases = self.given is not None or self.painter is not None
        if measures_biases and (self.plans or not self.analytic or ensemble.analysis.measured != "kappa"):
            raise InputError(
                "The biases from lenses and foregrounds are measured on the spectra of whole skies. "
                "Leave out the mask, depth, edges, altered data or delensing."
            )
        if self.given is not None and self.given.foregrounds and ensemble.sources is not None:
            raise InputError("Sources and foreground maps each give the foregrounds. Leave out one.")
        if self.painter is not None and T not in ensemble.analysis.covariance.fields:
            raise InputError("What is painted is in temperature, which is not used here. Leave out paint, or use T.")
        if self.plans and (ensemble.sources or ensemble.trial.alters_data):
            raise InputError("A delensing campaign has no sources, splits or altered data. Leave those out.")

    @classmethod
    def read(cls, path: FilePath | None, changes: Given, folder: FilePath | None = None) -> Self:
        """From a TOML file, if there is one, with `changes` on top. One that is None counts as not given.

        folder: where it is to be stored. A campaign that is there already stays on its own domain.
        """
        read_options(None, VALIDATE, changes)
        given = read_options(path, VALIDATE, {name: value for name, value in changes.items() if value is not None})
        sky, sources, trial = experiment_of(given, default="so"), Sources.of(given), Trial.take(given)
        names = Estimation.take(given).names("gmv,oh03,sqe")
        keys = band_keys_of(given)
        bands = None if keys is None else BandModel(keys)
        if bands is not None:
            _require_simulable(bands, given)
            names = bands.with_cleaned_leg(names)
        painter = Painter.of(given, bands)
        patch, maps = PlacedPatch.take(given), SkyMaps.take(given)
        like = [*listed(maps.kappa)[:1], *listed(maps.foreground_map)[:1]]
        # To delens, the ensemble serves only for its skies, so it need not have the MAP itself.
        simulated = tuple(map(as_quadratic, names)) if trial.delens else names
        domain = domain_without_maps(given, sky if sources is None else sources.added_to(sky), simulated, like, folder)
        given_sky = None
        if like or maps.lognormal:
            given_sky = GivenSky.of(maps, domain.tile_place(domain.best_tile).geometry, patch)

        met = {*domain.meets, *needs_met(patch), Need.SIMS, Need.OWN_SIMS, Need.SPECTRUM, Need.PHI_FILTER}
        met.update(painter.options.meets if painter else ())
        plans: tuple[DomainPlan, ...] = ()
        if trial.delens:
            plans = tuple(DomainPlan(domain.with_estimator(name), Template.take(given)) for name in names)
            met |= {Need.DELENS, *(need for plan in plans for need in plan.whole.for_phi.meets)}
            met -= {Need.SPECTRUM, Need.TAPER}
        experiment = domain.analysis.experiment if sources is None else sky
        ensemble = Ensemble(domain, experiment, MonteCarlo.take(given), trial, sources)
        campaign = cls(ensemble, plans, Tensors.take(given), given_sky, painter)
        report_idle(given, VALIDATE, met | {Need.WHOLE_SKY} if campaign.has_plain_skies else met)
        return campaign

    @property
    def painted_lenses(self) -> GivenSky:
        given = self.given or GivenSky(self.ensemble.domain.tile_place(0).geometry)
        return lenses_to_follow(given)

    @property
    def has_plain_skies(self) -> bool:
        lensing = self.ensemble.analysis.measured == "kappa"
        return self.analytic and lensing and not self.plans and self.ensemble.sources is None

    @property
    def measures_n2(self) -> bool:
        return self.has_plain_skies and self.ensemble.trial.n2 != "allowed"

    @property
    def analytic(self) -> bool:
        """Whether the skies are simple enough for the analytic N0 and N1 to be their whole bias."""
        ensemble = self.ensemble
        analysis = ensemble.analysis
        # τ is also measured by the local power of B, which lensing modulates at second order in C^φφ.
        beyond_n1 = not analysis.abilities.bilinear or (analysis.measured == "tau" and B in analysis.covariance.fields)
        return analysis.coverage.whole and not ensemble.trial.alters_data and not beyond_n1

    @property
    def settings(self) -> Settings:
        settings = {name: value for plan in self.plans for name, value in plan.settings.items()}
        if self.plans:
            settings |= self.tensors.stored | {
                "delens": ",".join(str(plan.domain.analysis.names[0]) for plan in self.plans)
            }
        settings |= self.ensemble.settings | (self.given.settings if self.given else {})
        settings |= self.painter.options.settings if self.painter else {}
        return settings | ({"n2": "measured"} if self.measures_n2 else {})

    def resumed(self, begun: Settings) -> Self:
        plans = tuple(plan.resumed(begun) for plan in self.plans)
        return replace(self, ensemble=self.ensemble.resumed(begun), plans=plans)


def _require_simulable(bands: BandModel, given: Given) -> None:
    require_seds(given)
    if bands.options.measure_weights:
        raise InputError(
            "measure_weights takes the weights from the bands' maps, and a campaign reads none. Leave it out of the "
            "band file; or test those weights with flatrec reconstruct --sims."
        )
