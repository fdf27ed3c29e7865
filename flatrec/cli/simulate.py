"""flatrec simulate."""

from pathlib import Path

import click

from flatrec.cli.flags import Call
from flatrec.cli.steps import finish, reserve
from flatrec.instrument.choice import band_keys_of, experiment_of, spectra_of
from flatrec.instrument.experiment import needs_of
from flatrec.options.declare import Need
from flatrec.options.maps import PlacedPatch
from flatrec.options.painting import Painting
from flatrec.report.page import REPORT
from flatrec.simulation.band_result import BandSimulation
from flatrec.simulation.result import Simulation
from flatrec.simulation.simulate import simulated
from flatrec.simulation.simulate_bands import simulated_bands
from flatrec.simulation.sources import Sources
from flatrec.simulation.survey import needs_met

_PLACING = {"mask", "ivar", "curved", "kappa", "omega", "foreground_map"}


def run(call: Call) -> None:
    keys = band_keys_of(call.given)
    kind = Simulation if keys is None else BandSimulation
    output = reserve(call, call.out or Path("out/simulation"), kind.FILES, kind.OPTIONAL)
    experiment = experiment_of(call.given, default="so")
    met = [*experiment.meets, Need.SIMS, Need.OWN_SIMS, Need.DELENS]
    met += [Need.CUT_OUT] * (not call.given.get("periodic", not call.given.keys() & _PLACING))
    met += Painting.take(call.given).meets
    met += [Need.HALOS] * ("halos" in call.given)
    met += [Need.IVAR] * bool(call.given.keys() & {"ivar", "depth_variation"})
    call.report_idle(met, needs_of(experiment.fields), needs_met(PlacedPatch.take(call.given)))
    if keys is None:
        result = simulated(call.given, spectra_of(call.given), experiment, Sources.of(call.given))
    else:
        result = simulated_bands(call.given, spectra_of(call.given), keys)
    for note in result.about.notes:
        click.echo(note)
    finish(result, output, without=[REPORT])
