"""A debiasing campaign that is kept open, so that many held-out skies can take the place of its data."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path

from flatrec.campaigns.runner import Resources, Runs
from flatrec.campaigns.store import Store
from flatrec.debiasing.measure import Measurement
from flatrec.debiasing.pairs import PairWorker
from flatrec.options.simulations import MonteCarlo


class KeptPairs:
    """A scheme that keeps the pairs which it makes, with their filtered maps."""

    def __init__(self, scheme):
        self._scheme, self.pairs = scheme, []

    def __getattr__(self, name):
        return getattr(self._scheme, name)

    def pair(self, reconstructor, number):
        pair = self._scheme.pair(reconstructor, number)
        self.pairs.append(pair._replace(as_data=(), kappas=None))
        return pair


class OpenCampaign:
    """`result` is that of the `dataset` itself. `more` are the further arguments of `Measurement.of`.

    keep_pairs: keep those that this call runs, as `pairs`, for the RDN0 of other skies.
    """

    def __init__(self, dataset, folder, *more, keep_pairs=False, **draw):
        measurement = Measurement.of(dataset, MonteCarlo(**draw), *more)
        if keep_pairs:
            measurement = replace(measurement, scheme=KeptPairs(measurement.scheme))
            self.pairs = measurement.scheme.pairs
        self.measurement, self.ensemble, self.scheme = measurement, measurement.ensemble, measurement.scheme
        self.result = measurement.run(Runs(Resources(1), folder))
        self.debiasing = measurement.debiased(Store(Path(folder) / "results"), Resources(1))

    @cached_property
    def worker(self):
        return PairWorker(self.ensemble, self.scheme)

    def estimate(self, dataset):
        """As the campaign stores its data's, and the N0 that this sky's own power gives."""
        reconstruction = self.worker.reconstructor.reconstruct(dataset.versions)
        return self.worker.data_record(reconstruction), reconstruction.own_n0()
