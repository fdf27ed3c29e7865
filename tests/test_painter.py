"""Figures that a second process draws."""

import subprocess
import sys
from functools import partial

import numpy as np
import psutil
import pytest

from flatrec.report.painter import Painter, second_process
from flatrec.report.plots import png, sky_maps

DRAWING = partial(sky_maps, {"κ": np.random.default_rng(0).normal(size=(300, 300))}, (2, 2), "")


@pytest.fixture
def fresh(monkeypatch):
    """As at a command's start."""

    def started():
        with monkeypatch.context() as patch:
            patch.delitem(sys.modules, "matplotlib", raising=False)
            before, context = set(psutil.Process().children()), second_process(True)
            painter = context.__enter__()
        (helper,) = set(psutil.Process().children()) - before
        return context, painter, helper

    return started


def test_the_helper_draws_what_this_process_would(fresh, monkeypatch):
    context, painter, _ = fresh()
    expected = png(DRAWING())
    monkeypatch.setattr("flatrec.report.painter.png", None)
    for name in "first", "second":
        painter.add(name, DRAWING)
    assert painter.images() == {"first": expected, "second": expected}
    context.__exit__(None, None, None)


@pytest.mark.parametrize("early", [True, False])
def test_a_helper_that_dies_loses_nothing(fresh, early):
    context, painter, helper = fresh()
    painter.add("first", DRAWING() if early else DRAWING)
    helper.kill()
    painter.add("second", DRAWING)
    assert painter.images() == dict.fromkeys(("first", "second"), png(DRAWING()))
    context.__exit__(None, None, None)


def test_the_helper_ends_with_an_error_and_with_its_pipe(fresh):
    context, _, helper = fresh()
    context.__exit__(ValueError, ValueError(), None)
    assert not helper.is_running()
    subprocess.run([sys.executable, "-m", Painter.__module__], input=b"", capture_output=True, check=True, timeout=60)
