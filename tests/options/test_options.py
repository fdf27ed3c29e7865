"""All that an option is follows from its one declaration."""

import json
import warnings
from dataclasses import dataclass

import pytest

import flatrec as fr
from flatrec.cli.flags import command
from flatrec.cli.main import run
from flatrec.io.options import read_options
from flatrec.options import kinds
from flatrec.options.analysis import Method
from flatrec.options.declare import Need, option, report_idle

TINY = {"noise_t": 1, "beam": 5, "lmax": 600, "size": 32, "pixel": 10, "estimator": "tt", "sims": 8, "bins": 2}
FLAGS = ["--noise-t=1", "--beam=5", "--lmax=600"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Extended(Method):
    seam_width: float = option(3.0, kinds.positive("ARCMIN"), "Width of a seam.", Need.CUT_OUT)
    seam_file: str | None = option(None, kinds.files(), "Where the seams are.")


def test_one_declaration_gives_the_flag_key_help_check_and_setting(tmp_path):
    declared = Extended.declared()
    (flag,) = [each for each in command("none", declared, "", "").params if each.name == "seam_width"]
    assert (flag.opts, flag.help) == (["--seam-width"], "Width of a seam. [default: 3]")
    (tmp_path / "a.toml").write_text('Seam-Width = 5\nseam_file = "seams.fits"')
    method = Extended.take(read_options(tmp_path / "a.toml", declared, {}))
    assert (method.stored["seam_width"], method.seam_file) == (5.0, str(tmp_path / "seams.fits"))
    assert Extended().stored == Method().stored
    with pytest.raises(fr.InputError, match="seam_width must be above 0"):
        Extended(seam_width=-1)
    with pytest.warns(fr.FlatrecWarning, match="seam_width has no effect without a map that is not periodic"):
        report_idle(["seam_width"], declared, ())


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sky")
    assert run(["simulate", *FLAGS, "--size=32", "--pixel=10", f"--out={folder}"]) == 0
    return str(folder / "observed.fits")


@pytest.mark.parametrize(
    ("name", "used", "idle"),
    [
        ("reconstruct", ["--fields=t"], "workers=2 max-steps=9 filter=cutsky gap-arcmin=90 lmax-p=500 iterations=3"),
        ("delens", ["--lmax-p=500"], "max-steps=9 lmax-magnification=400 slope-p=-2"),
        ("simulate", ["--size=32", "--pixel=10", "--projection=zea"], "lx-min=90 lmin=40 hole-radius=3"),
    ],
)
def test_each_option_that_does_nothing_is_named_and_no_other(sky, tmp_path, capsys, name, used, idle):
    flags = [f"--{each}" for each in idle.split()]
    assert run([name, *[sky] * (name != "simulate"), *FLAGS, *used, *flags, f"--out={tmp_path}"]) == 0
    named = {line.split()[1] for line in capsys.readouterr().err.splitlines() if "has no effect" in line}
    assert named == {each.split("=")[0].replace("-", "_") for each in idle.split()}


def test_a_campaign_keeps_the_choices_that_it_was_begun_with(tmp_path):
    def settings(**more):
        with warnings.catch_warnings(action="ignore"):
            return fr.validate(**TINY | more, periodic=False, curl=False, workers=1, folder=tmp_path).summary[
                "settings"
            ]

    assert settings(gap_arcmin=90)["gap_arcmin"] == 90
    assert settings(sims=10)["gap_arcmin"] == 90
    assert json.loads((tmp_path / "campaign.json").read_text())["settings"]["gap_arcmin"] == 90
    with pytest.raises(fr.InputError, match=r"gap_arcmin was 90\.0 and is now 100"):
        settings(gap_arcmin=100)
