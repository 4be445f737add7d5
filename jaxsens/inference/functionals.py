"""Quantities that are linear in a CDF: means, risks and survival."""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from .points import Spots
from .process import Process

# An outermost stretch with this little of an arm, and this much of the target, hides a tail.
_SPARSE_END, _CROWDED_END = 0.02, 0.1
_CHANCE_ROWS = 3  # So many may be absent from it by chance.


class Functional(NamedTuple):
    """`offset + Σ weight · F(spot)`; all weights have one sign.

    Attributes:
        span: the least and greatest values that it can have.
        jump: how far one person can move it, where a sample can easily lack such a person.
        unknown: [arm, lower or upper], how far tails beyond the outcomes seen could move it.
    """

    offset: float
    spots: Spots
    weight: np.ndarray
    span: tuple[float, float]
    jump: float = 0.0
    unknown: np.ndarray = np.zeros((2, 2))

    @property
    def unit(self) -> float:
        """Errors are kept in this unit, since their float32 squares could overflow."""
        return float(np.abs(self.weight).sum()) or 1.0

    def by_bound(self, by_side: Array) -> Array:
        return by_side[:, ::-1] if self.weight.sum() < 0 else by_side


def _unseen_tails(process: Process) -> np.ndarray:
    """[arm, end]: the target's share beyond the outcomes seen, where that is not negligible.

    Fitted CDFs stop at the study's range, so such a share piles up in their outermost step.
    """
    rows, cuts = process.rows, process.grid.thresholds
    if process.below is not None or cuts.size < 20:
        return np.zeros((2, 2))
    fitted = np.stack([process.cdf[:, 0], 1 - process.cdf[:, -2]], 1)
    outermost = np.array([rows.outcome <= cuts[0], rows.outcome > cuts[-2]])
    own = process.sample.arms * process.sample.weight
    own = own / own.sum(1, keepdims=True)
    seen, expected = own @ outermost.T, np.einsum("aen,an->ae", fitted, own)
    # A model that spills over a skewed outcome's short side does so for the study's rows too.
    credit = (seen + _CHANCE_ROWS * (own**2).sum(1, keepdims=True)) / (expected + 1e-300)
    share = fitted @ rows.level * np.minimum(credit, 1)
    return np.where((seen < _SPARSE_END) & (share > _CROWDED_END), share, 0)


def mean(process: Process) -> Functional:
    """The top outcome less the integral of the CDF; for censored times, up to the horizon."""
    grid = process.grid
    width, support = np.diff(grid.edges), np.array([grid.floor[0], grid.ceiling[-1]])
    used = np.flatnonzero(width > 0)
    spots = Spots(used, grid.edges[used], grid.edges[used + 1], grid.blend[used])
    tails = _unseen_tails(process)
    unknown = np.where(tails > 0, tails * np.abs(support - grid.edges[[0, -1]]), 0)
    span = support[0], support[1] if process.below is None else grid.edges[-1]
    jump = width.sum() * (used.size == 1)
    if jump and process.below is None:  # The outcome is binary.
        span = grid.edges[0], grid.edges[-1]
    return Functional(grid.edges[-1], spots, -width[used], span, jump, unknown)


def spots_at(process: Process, values: np.ndarray) -> Spots:
    """Any outcome values. Between thresholds, only the nuisance is interpolated."""
    cuts, sample = process.grid.thresholds, process.sample
    seen = sample.arms.any(0) & (True if sample.event is None else sample.event)
    order = np.argsort(sample.outcome[seen])
    outcomes, total = sample.outcome[seen][order], np.r_[0, np.cumsum(sample.weight[seen][order])]
    place, ends = np.searchsorted(cuts, values), np.r_[-np.inf, cuts, np.inf]
    low, own, high = (
        total[np.searchsorted(outcomes, v, "right")] for v in (ends[place], values, ends[place + 1])
    )
    blend = np.where(values == ends[place + 1], 1, (own - low) / np.maximum(high - low, 1e-300))
    return Spots(place, values, values, blend)


def probability(process: Process, at: float, above: bool = False) -> Functional:
    """P(Y ≤ at), or P(Y > at)."""
    spots = spots_at(process, np.array([float(at)]))
    return Functional(float(above), spots, np.array([-1.0 if above else 1.0]), (0, 1), 1.0)
