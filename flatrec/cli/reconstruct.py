"""flatrec reconstruct."""

from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

from flatrec.biases.result import NoiseCurves
from flatrec.campaigns.runner import Resources
from flatrec.cli.console import progress_bar
from flatrec.cli.flags import Call
from flatrec.cli.ranks import ranks
from flatrec.cli.steps import finish, observe, reserve
from flatrec.cli.wide import is_wide, on_survey
from flatrec.debiasing.cross_result import CrossSpectra
from flatrec.debiasing.measure import Measurement
from flatrec.debiasing.result import Bandpowers
from flatrec.errors import InputError
from flatrec.io.options import expanded
from flatrec.options.analysis import Estimation
from flatrec.options.declare import Need
from flatrec.options.maps import Reading
from flatrec.options.names import CLEANED
from flatrec.options.simulations import Machine, MonteCarlo, ReconstructOptions
from flatrec.reconstruct.result import Lensing
from flatrec.reconstruct.solvers import solver_for
from flatrec.report.page import REPORT
from flatrec.tiling.survey import Survey
from flatrec.tiling.tiled import needs_tiles


def run(call: Call) -> None:
    campaign = "sims" in call.given or "sim_maps" in call.given
    with ranks(call, campaign=campaign or needs_tiles(call.arguments, call.given)) as role:
        if role.leads:
            _reconstruct(call, role.executor)


def _reconstruct(call: Call, executor: Executor | None) -> None:
    patterns = {name: expanded(call.given[name]) for name in ("sim_maps", "sim_kappas") if name in call.given}
    call = replace(call, given={**call.given, **patterns})
    own, draw, chosen = ReconstructOptions.take(call.given), MonteCarlo.take(call.given), Estimation.take(call.given)
    debias, folder = "sims" in call.given or bool(own.sim_maps), call.out or Path("out/reconstruction")
    name = replace(chosen, harden=[*chosen.harden, *[CLEANED] * bool(own.cleaned)]).name()
    if own.sim_maps and call.given.get("sims", len(own.sim_maps)) != len(own.sim_maps):
        raise InputError(f"--sim-maps matches {len(own.sim_maps)} files, which sets their number. Leave out --sims.")
    if own.splits and debias and len(call.arguments) == 1:
        raise InputError("--splits takes one file for each split, four or more. Give them all as MAP.")
    maps = Lensing.FILES if name.field == "kappa" else [f"{name.field}.fits", NoiseCurves.MARK]
    cross = CrossSpectra.FILES * bool(own.tracer)
    output = reserve(
        call, folder, [*maps, REPORT, *Bandpowers.FILES * debias, *cross], Lensing.OPTIONAL, simulates=debias
    )
    if is_wide(call, folder, ["sims"] * (name.iterative or name.field != "kappa")):

        def work(survey: Survey) -> Lensing | Bandpowers:
            if not debias:
                return survey.reconstruct(folder=folder / "tiles", overwrite=call.overwrite)
            given = {name: call.given[name] for name in MonteCarlo.declared() if name in call.given}
            return survey.bandpowers(folder=folder / "sims", overwrite=call.overwrite, **given)

        finish(on_survey(call, executor, work, *[Need.SIMS] * debias, Need.OWN_SIMS, Need.SPECTRUM), output)
        return

    observation, analysis = observe(call, name, call.arguments if own.splits else [call.arguments], own.cleaned)
    facts = {Need.SIMS: debias, Need.OWN_SIMS: not own.sim_maps, Need.LOCAL: executor is None, Need.SPECTRUM: True}
    facts |= {Need.NOISE_SPLITS: debias and not own.sim_maps, Need.PHI_FILTER: debias}
    call.report_idle(analysis.meets, (need for need, holds in facts.items() if holds))
    result: Lensing | Bandpowers
    with progress_bar("Simulating" if debias else "Iterating") as progress:
        if debias:
            reading, workers = Reading.take(call.given), Machine.take(call.given).workers
            measurement = Measurement.of(observation, analysis, draw, reading, own.sim_maps, own.sim_kappas)
            measurement = measurement.with_tracers(own.tracer, own.tracer_mask)
            result = measurement.run(Resources(workers, executor, progress), folder / "sims", overwrite=call.overwrite)
        else:
            result = solver_for(analysis)(observation, progress).lensing(observation)
    finish(result, output)
