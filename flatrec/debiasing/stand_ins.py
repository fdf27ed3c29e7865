"""Stand-ins for the MAP estimates of simulations, which give its covariance at the cost of a quadratic estimator.

The MAP estimate is a Wiener filter of φ plus the noise of GMV on a sky that keeps only the lensing that it has not
found. So a simulation's φ is split at random into a part that is found, with the power W C^φφ, and the rest. The rest
lenses the CMB and is estimated, and the first part is added back.
"""

import warnings

import numpy as np
from scipy import special

from flatrec.campaigns.statistics import ratio
from flatrec.debiasing.debiasing import Debiasing
from flatrec.errors import FlatrecWarning

_TOO_NARROW = 3.0  # σ


def compare_scatter(debiasing: Debiasing) -> None:
    """Warn if the simulations that got the full MAP iterations scatter by more than the stand-ins do."""
    own = ratio(debiasing.deviations, debiasing.normalisation)[:, 0]
    quoted = debiasing.samples[:, 0]
    filled = quoted.any(axis=0)
    variances = own.var(axis=0, ddof=1)[filled] / quoted.var(axis=0, ddof=1)[filled]
    # The two of a pair have one φ, so only the pairs are sure to be independent.
    pulls = special.ndtri(special.fdtr(len(debiasing.pairs) - 1, len(quoted) - 1, variances))
    if pulls.sum() > _TOO_NARROW * np.sqrt(pulls.size):
        message = (
            f"The MAP estimates of the simulations scatter {np.sqrt(variances.mean()):.2f} times as much as the errors "
            "say, which come from quadratic stand-ins. Make --descents as large as --sims, to do without those."
        )
        warnings.warn(message, FlatrecWarning, 4)
