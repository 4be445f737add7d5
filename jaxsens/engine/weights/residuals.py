"""What the fitted CDFs leave, summed over thresholds. Like ranks, it has no long tail."""

from typing import Any, NamedTuple

import numpy as np

from ...data.sample import Sample
from ...nuisance.crossfit import Nuisances
from ...nuisance.learners.cdfs import at_rows
from ...runtime.arrays import Array, matmul, namespace, segment_sum
from ...runtime.blocks import block_size, in_chunks

_ROWS = 1 << 16


class CdfResiduals(NamedTuple):
    """Means over a spread of an arm's thresholds.

    Attributes:
        location: of the residuals.
        spread: of the residuals, signed so that too wide a fit makes them positive.
        fitted: of the CDF itself.
    """

    location: Array
    spread: Array
    fitted: Array


def cdf_residuals(
    sample: Sample, nuisances: Nuisances, arm: int, rows: Any, own: Array
) -> CdfResiduals:
    """At `rows`, of which those with weight in `own` are the arm's."""
    xp, cuts, outcome = namespace(sample), nuisances.thresholds, sample.outcome[rows]
    total = segment_sum(1.0 * (own > 0), xp.searchsorted(cuts, outcome), cuts.size + 1).cumsum()
    place = xp.searchsorted(total, np.arange(1, 16) / 16 * total[-1])
    place = xp.append(place[0] - 1, place).clip(0, cuts.size - 1)
    once = xp.diff(place, prepend=-1) > 0
    share, numbers = (once / once.sum()).astype(np.float32), np.arange(sample.size)[rows]

    def some(run: slice) -> CdfResiduals:
        if nuisances.censored is None:
            below = outcome[run] <= cuts[place, None]
        else:
            below = nuisances.censored.below[place[:, None], numbers[run]]
        fitted = at_rows(nuisances.cdf, arm, place, numbers[run])
        parts = below - fitted, (below - fitted) * (2 * fitted - 1), fitted
        return CdfResiduals(*(matmul(share, part) for part in parts))

    found: CdfResiduals = in_chunks(some, numbers.size, block_size(sample, _ROWS, numbers.size))
    return found
