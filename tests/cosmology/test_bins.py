"""Too many bins are refused before any work, and long work shows its progress."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.cli.main import flatrec, run
from flatrec.limits import MOST_BINS
from flatrec.options.simulations import MonteCarlo

WITH_BINS = [name for name, command in flatrec.commands.items() if any(each.name == "bins" for each in command.params)]
TOO_MANY_EDGES = ",".join(map(str, range(40, 42 + MOST_BINS)))


@pytest.mark.parametrize("bins", ["2500", "1000000", "9" * 5000, TOO_MANY_EDGES], ids=lambda text: text[:7])
@pytest.mark.parametrize("command", WITH_BINS)
def test_every_command_refuses_too_many_bins_at_once(command, bins, tmp_path, capsys):
    # The map does not exist, so a command that read it first would complain of that.
    rest = {"likelihood": ["--fsky=0.4"], "validate": []}.get(command, [str(tmp_path / "map.fits"), "--sims=8"])
    assert run([command, *rest, "--experiment=so", f"--bins={bins}", f"--out={tmp_path / 'out'}"]) == 2
    assert f"limit of {MOST_BINS} bins" in capsys.readouterr().err


def test_python_has_the_same_limit():
    for bins in MOST_BINS, np.arange(40, 41 + MOST_BINS):
        assert MonteCarlo(bins=bins).bins is bins
    for bins in np.int64(MOST_BINS + 1), np.arange(40, 42 + MOST_BINS), range(40, 10**12):
        with pytest.raises(fr.InputError, match="limit of"):
            fr.likelihood(fsky=0.4, bins=bins)


@pytest.mark.slow
def test_each_long_step_shows_its_progress(tmp_path, capsys):
    edges = ",".join(map(str, range(40, 145, 2)))
    assert run(["likelihood", "--fsky=0.4", "--lmax=400", "--fields=t", f"--bins={edges}", f"--out={tmp_path}"]) == 0
    lines = [line.split(": ") for line in capsys.readouterr().err.splitlines() if line.endswith(" done")]
    last = {step: count.split() for step, count in lines}
    assert list(last) == ["Forecasting N0 and N1", "Computing the corrections", "Writing files"]
    assert all(done == total for done, _, total, _ in last.values())

    reports = []
    fr.likelihood(fsky=0.4, lmax=400, fields="t", bins=[40, 80, 120], progress=lambda *report: reports.append(report))
    total = reports[-1][1]
    assert reports == [(0, 1), (1, 1), *((done, total) for done in range(total + 1))]
