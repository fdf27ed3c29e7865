"""flatrec spectra."""

from pathlib import Path

import click

from flatrec.cli.flags import Call
from flatrec.cli.steps import reserve
from flatrec.errors import InputError
from flatrec.io.store.output import write_atomically
from flatrec.options.commands import CambOptions
from flatrec.sky.boltzmann import PLANCK_2018, tensor_template
from flatrec.sky.spectra import Spectra

_ENDINGS = ("lenspotentialCls.dat", "lensedCls.dat", "gradlensedCls.dat")


def run(call: Call) -> None:
    own, ini = CambOptions.take(call.given), next(iter(call.arguments), None)
    if ini and own.set:
        raise InputError("--set changes Planck 2018, not a parameter file. Edit the file, or leave it out.")
    prefix = call.out or Path("out/spectra")
    prefix = prefix / "spectra" if prefix.is_dir() else prefix
    endings = [*_ENDINGS, *["tensorBB.txt"] * own.tensor_template]
    names = [f"{prefix.name.removesuffix('_')}_{ending}" for ending in endings]
    output = reserve(call, prefix.parent, names)
    changes = dict(map(_parameter, own.set))
    spectra = Spectra.from_camb(ini or changes, lmax=own.lmax)
    cosmology = ini.name if ini else ", ".join(f"{name} = {value}" for name, value in (PLANCK_2018 | changes).items())
    with output as staging:
        spectra.write(staging / prefix.name, comment=f"From CAMB: {cosmology}")
        for name in names[len(_ENDINGS) :]:
            rows = "".join(f"{l} {value:.6e}\n" for l, value in enumerate(tensor_template(ini or changes)) if l >= 2)
            write_atomically(staging / name, f"# Raw C_l in muK^2 for r = 1, from CAMB: {cosmology}\n# l BB\n{rows}")
    click.echo(f"Wrote {', '.join(names)} in {prefix.parent}. Use them with --spectra {prefix}")


def _parameter(text: str) -> tuple[str, float | str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise InputError(f"--set takes NAME=VALUE, as in --set H0=70, not {text!r}.")
    for kind in int, float:
        try:
            return name, kind(value)
        except ValueError:
            continue
    return name, {"true": True, "false": False}.get(value.lower(), value)
