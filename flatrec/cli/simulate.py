"""flatrec simulate."""

from pathlib import Path

import click

from flatrec.cli.flags import Call
from flatrec.cli.steps import finish, reserve
from flatrec.instrument.choice import experiment_of, spectra_of
from flatrec.instrument.experiment import needs_of
from flatrec.options.declare import Need
from flatrec.options.maps import PlacedPatch
from flatrec.report.page import REPORT
from flatrec.simulation.result import Simulation
from flatrec.simulation.simulate import simulated
from flatrec.simulation.sources import Sources
from flatrec.simulation.survey import needs_met

_PLACING = {"mask", "ivar", "curved", "kappa", "omega", "foreground_map"}


def run(call: Call) -> None:
    output = reserve(call, call.out or Path("out/simulation"), Simulation.FILES)
    experiment = experiment_of(call.given, default="so")
    met = [*experiment.meets, Need.SIMS, Need.OWN_SIMS, Need.DELENS]
    met += [Need.CUT_OUT] * (not call.given.get("periodic", not call.given.keys() & _PLACING))
    met += [Need.HALOS] * ("halos" in call.given)
    met += [Need.IVAR] * bool(call.given.keys() & {"ivar", "depth_variation"})
    call.report_idle(met, needs_of(experiment.fields), needs_met(PlacedPatch.take(call.given)))
    result = simulated(call.given, spectra_of(call.given), experiment, Sources.of(call.given))
    for note in result.about.notes:
        click.echo(note)
    finish(result, output, without=[REPORT])
