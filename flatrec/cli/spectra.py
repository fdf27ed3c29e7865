"""flatrec spectra."""

from pathlib import Path
from typing import Any

import click

from flatrec.cli import options
from flatrec.cli.options import option
from flatrec.errors import InputError

_OWN: options.Group = [
    option("set", str, "NAME=VALUE", "Change a parameter of Planck 2018, by CAMB's name for it.", multiple=True),
    option("lmax", int, "L", "Last multipole.", default=6000, show_default=True),
    option("tensor-template", bool, None, "Also write PREFIX_tensorBB.txt, the BB of tensors with r = 1."),
]
_ENDINGS = ("lenspotentialCls.dat", "lensedCls.dat", "gradlensedCls.dat")


@click.command("spectra")
@click.argument("ini", required=False, type=click.Path(path_type=Path))
@options.with_options(options.output("out/spectra", "Prefix of the files, for --spectra.", "PREFIX"), _OWN)
def command(ini: Path | None, out: Path | None, overwrite: bool | None, lmax: int, **values: Any) -> None:
    """Compute spectra with CAMB, in about a minute.

    The cosmology is that of CAMB's parameter file INI, or else Planck 2018 with any changes, such as
    --set H0=70 --set mnu=0.12.
    """
    from flatrec.io.output import Output, write_atomically
    from flatrec.sky.boltzmann import PLANCK_2018, tensor_template
    from flatrec.sky.spectra import Spectra

    if ini and values["set"]:
        raise InputError("--set changes Planck 2018, not a parameter file. Edit the file, or leave it out.")
    prefix = out or Path("out/spectra")
    prefix = prefix / "spectra" if prefix.is_dir() else prefix
    endings = [*_ENDINGS, *["tensorBB.txt"] * bool(values["tensor_template"])]
    names = [f"{prefix.name.removesuffix('_')}_{ending}" for ending in endings]
    output = Output(prefix.parent, names, overwrite=bool(overwrite), inputs=options.files_among([ini]))
    changes = dict(map(_parameter, values["set"]))
    spectra = Spectra.from_camb(ini or changes, lmax=lmax)
    cosmology = ini.name if ini else ", ".join(f"{name} = {value}" for name, value in (PLANCK_2018 | changes).items())
    with output as staging:
        spectra.write(staging / prefix.name, comment=f"From CAMB: {cosmology}")
        for name in names[len(_ENDINGS) :]:
            rows = "".join(f"{l} {value:.6e}\n" for l, value in enumerate(tensor_template(ini or changes)) if l >= 2)
            write_atomically(staging / name, f"# Raw C_l in muK^2 for r = 1, from CAMB: {cosmology}\n# l BB\n{rows}")
    click.echo(f"Wrote {', '.join(names)} in {prefix.parent}. Use them with --spectra {prefix}")


def _parameter(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise InputError(f"--set takes NAME=VALUE, as in --set H0=70, not {text!r}.")
    for kind in int, float:
        try:
            return name, kind(value)
        except ValueError:
            continue
    return name, {"true": True, "false": False}.get(value.lower(), value)
