"""Validation: do reconstructions of simulated skies agree with theory?"""

from concurrent.futures import Executor
from pathlib import Path

from flatrec.campaigns.runner import Progress, Resources
from flatrec.campaigns.store import Store, open_campaign
from flatrec.instrument.experiment import Experiment
from flatrec.options.kinds import FilePath, Value
from flatrec.sky.spectra import Spectra
from flatrec.validation.campaign import Campaign
from flatrec.validation.delensing import validate_delensing
from flatrec.validation.held_out import validate_held_out
from flatrec.validation.result import Validation
from flatrec.validation.whole_sky import validate_whole_sky


def validate(
    campaign: FilePath | None = None,
    *,
    folder: FilePath | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **settings: Value | Experiment | Spectra,
) -> Validation:
    """Run a campaign: a TOML file, keyword settings with the same names, or the one on top of the other.

    `experiment`, `spectra`, `mask` and `ivar` also take the objects themselves.
    folder: where each result is saved as it arrives, so that the same call resumes or extends the campaign.
    workers, executor: local processes, one for each core by default; or any `concurrent.futures` executor.
    progress: called with the number of tasks done and their total.
    """
    described, resources = Campaign.read(campaign, settings, folder), Resources(workers, executor, progress)
    with open_campaign(folder, described, overwrite=overwrite) as (resumed, store):
        return run_validation(resumed, store, resources, campaign_name(campaign, settings.get("experiment")))


def campaign_name(path: FilePath | None, experiment: object) -> str:
    return Path(path or (experiment if isinstance(experiment, str) else "validation")).stem


def run_validation(campaign: Campaign, store: Store, resources: Resources, name: str) -> Validation:
    check = validate_delensing if campaign.plans else validate_whole_sky if campaign.analytic else validate_held_out
    summary, picture = check(campaign, store, resources)
    return Validation.of(summary | {"sims": campaign.ensemble.draw.sims, "settings": campaign.settings}, picture, name)
