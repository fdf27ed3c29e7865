"""The simulations that debias the spectrum of a rotation or a screening.

They are lensed and have neither, so all that lensing adds is a bias: its N1, and its direct leak into the estimate.
The normalisation is the response to a weak field that is put on both skies of a pair.
"""

from dataclasses import replace

import numpy as np

from flatrec.debiasing.bench import Bench
from flatrec.debiasing.calibration import Exchanged
from flatrec.debiasing.skies import FIRST_INDEX, Pair, SimulatedSkies


class DistortedSkies(SimulatedSkies):
    def pair(self, bench: Bench, number: int) -> Pair:
        pair, draw = super().pair(bench, number), bench.ensemble.draw
        measured = pair.measured
        assert isinstance(measured, Exchanged)
        if draw.exchanges(number):
            a, b = (bench.simulator(draw.seed, FIRST_INDEX + 2 * number + i) for i in (0, 1))
            a = bench.with_subject(a)
            b = b.behind(replace(b.lens, distortions=a.lens.distortions))
            whole, truth = bench.ensemble.trial.splits == 1, bench.windowed(bench.subject(a))
            first, second = (
                (bench.observed(sky) if whole else bench.dataset([sky.signal])).estimate - plain.estimate
                for sky, plain in zip((a, b), pair.skies, strict=True)
            )
            measured = replace(
                measured,
                n1=measured.n1 + measured.signal / 2,  # that signal is of the difference of two lenses
                signal=bench.power(first, second),
                cross=bench.power((first + second) / 2, truth),
                truth=bench.power(truth),
            )
        return pair._replace(lenses=bench.power.each(np.zeros(())), measured=measured, difference=None)
