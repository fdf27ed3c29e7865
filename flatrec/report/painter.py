"""A report's figures as PNG, from a second process if one was started.

Loading matplotlib and its fonts takes longer than reconstructing a small map, so a command can have it done meanwhile.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

from flatrec.report.plots import KAPPA_POWER, panels, png

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing: TypeAlias = "Figure | partial[Figure]"
"""A figure, or a call that makes one and can be pickled."""


def figure_of(drawing: Drawing) -> "Figure":
    return drawing() if isinstance(drawing, partial) else drawing


class Painter:
    """For one report. Whatever the `helper` does not deliver is drawn here."""

    def __init__(self, helper: "subprocess.Popen[bytes] | None" = None):
        self._helper, self._drawings = helper, dict[str, Drawing]()

    def add(self, name: str, drawing: Drawing) -> None:
        self._drawings[name] = drawing
        if self._helper and self._helper.stdin and isinstance(drawing, partial):
            with suppress(OSError):
                pickle.dump((name, drawing), self._helper.stdin)
                self._helper.stdin.flush()

    def images(self) -> dict[str, bytes]:
        done = {}
        if self._helper:
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                done = pickle.loads(self._helper.communicate()[0])
        return {name: done.get(name) or png(figure_of(drawing)) for name, drawing in self._drawings.items()}


@contextmanager
def second_process(wanted: bool) -> Iterator[Painter]:
    """A painter with a helper, if one is wanted and would be of use. It ends with the context, or with this process."""
    helper = None
    if wanted and "matplotlib" not in sys.modules:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
        with suppress(OSError):
            helper = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment)
    try:
        yield Painter(helper)
    finally:
        if helper and helper.returncode is None:
            helper.kill()
            helper.communicate()


def _serve() -> None:
    """The images go back together at the end, so that neither process waits on a full pipe."""
    png(panels([""], "", KAPPA_POWER)[0])  # loads the fonts and the parser of formulae
    images = {}
    with suppress(EOFError):
        while True:
            name, drawing = pickle.load(sys.stdin.buffer)
            images[name] = png(drawing())
    pickle.dump(images, sys.stdout.buffer)
    sys.stdout.buffer.flush()
    os._exit(0)  # the caller is waiting, and there is nothing to clean up


if __name__ == "__main__":
    _serve()
