"""flatrec noise."""

from dataclasses import replace
from pathlib import Path

import click

from flatrec.biases.curves import curve_catalogue, forecast_noise
from flatrec.cli.console import print_table
from flatrec.cli.flags import Call
from flatrec.cli.steps import reserve
from flatrec.estimators.catalogue import EstimatorOptions
from flatrec.instrument.choice import as_one_map, experiment_of, spectra_of
from flatrec.instrument.coverage import surveyed
from flatrec.io.store.output import write_atomically
from flatrec.options.analysis import Estimation, Method, NoiseOptions
from flatrec.options.declare import Need
from flatrec.report.plots import png


def run(call: Call) -> None:
    given = as_one_map(call.given, "gmv")
    own, chosen, last = NoiseOptions.take(given), Estimation.take(given), Method.take(given).lmax_phi
    path = call.out or Path("out")
    path = path / "noise.ecsv" if path.is_dir() or not path.suffix else path
    files = [path.name, *[f"{path.stem}.png"] * own.plot]
    output = reserve(call, path.parent, files)
    spectra, experiment, names = spectra_of(given), experiment_of(given, default="so"), chosen.names("gmv")
    footprint, experiment = surveyed(given, experiment, chosen.fields)
    catalogue = curve_catalogue(spectra, experiment, chosen.fields, chosen.weights, EstimatorOptions.take(given))
    click.echo(catalogue.covariance.describe())
    call.report_idle(catalogue.covariance.meets, *(name.meets for name in names), [Need.IVAR] * ("ivar" in call.given))
    L = range(2, last + 1) if last else None
    curves = forecast_noise(catalogue, names, L, n1=own.n1, curl=own.curl, footprint=footprint)
    curves = replace(curves, fsky=own.fsky or curves.fsky)
    (table,) = curves.tables()
    with output as staging:
        curves.write_table(staging / path.name)
        for name in files[1:]:
            write_atomically(staging / name, png(curves.plot()))
    print_table(table)
    click.echo(f"Wrote {' and '.join(str(path.parent / name) for name in files)}")
