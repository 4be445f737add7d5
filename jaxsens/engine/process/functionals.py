"""Quantities that are linear in a CDF: means, risks and survival."""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array, namespace
from ..weights.unseen import rare_reach
from .evaluation_points import EvaluationPoints
from .rows import Process

# An outermost stretch with this little of an arm, and this much of the target, hides a tail.
_SPARSE_END, _CROWDED_END = 0.02, 0.1
_CHANCE_ROWS = 3  # So many may be absent from it by chance.


class Functional(NamedTuple):
    """`offset + Σ weight · F(point)`; all weights have one sign.

    Attributes:
        span: the least and greatest values that it can have.
        unknown: [arm, lower or upper], how far tails beyond the outcomes seen could move it.
        share: whether it is a share of people, up to its scale.
        reach: if not, [down or up, arm], how far off a person whom the sample lacks could be.
        grain: [arm], that person's weight.
    """

    offset: Array
    evaluation_points: EvaluationPoints
    weight: Array
    span: Array
    unknown: Array
    share: Array
    reach: Array
    grain: Array

    @property
    def unit(self) -> float:
        """Errors are kept in this unit, since their float32 squares could overflow."""
        return float(np.abs(self.weight).sum()) or 1.0

    def value(self, by_side: Array) -> Array:
        """Each arm's bounds from Σ weight · F. What differs from an end by rounding is that end."""
        xp, found = namespace(by_side), self.by_bound(self.offset + by_side)
        for end in self.span:
            found = xp.where(abs(found - end) < 1e-12 * self.unit, end, found)
        return found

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


def _shape_of_outcome(process: Process, support: Array) -> tuple[Array, Array, Array]:
    """A mean's `span`, `share` and `reach`."""
    xp, sample, edges = namespace(process.table), process.sample, process.grid.edges
    y, weight = sample.outcome, sample.weight * sample.arms.any(0)
    if process.below is not None:
        y, ends = xp.where(sample.event, y, xp.inf).clip(max=edges[-1]), (support[0], edges[-1])
        ends = xp.stack(ends)
        return ends, xp.asarray(False), rare_reach(sample, y, process.arm_weights, ends)
    ends = xp.stack([xp.where(weight > 0, y, xp.inf).min(), xp.where(weight > 0, y, -xp.inf).max()])
    ends = xp.where(ends[0] < ends[1], ends, edges[np.array([0, -1])])
    at_end = y == ends[:, None]
    binary = (at_end.any(0) | (weight == 0)).all()
    # An extreme that most people share, such as a count's 0, is where the outcome stops.
    stops = binary | (2 * (at_end * weight).sum(1) > weight.sum())
    return xp.where(stops, ends, support), binary, rare_reach(sample, y, process.arm_weights, ends)


def mean(process: Process) -> Functional:
    """The top outcome less the integral of the CDF; for censored times, up to the horizon."""
    grid = process.grid
    width, support = np.diff(grid.edges), np.array([grid.floor[0], grid.ceiling[-1]])
    used = np.flatnonzero(width > 0)
    evaluation_points = EvaluationPoints(
        used, grid.edges[used], grid.edges[used + 1], grid.blend[used]
    )
    tails = _unseen_tails(process)
    unknown = np.where(tails > 0, tails * np.abs(support - grid.edges[[0, -1]]), 0)
    span, share, reach = _shape_of_outcome(process, support)
    grain = process.sizes.grain * process.sizes.design_effect
    return Functional(
        grid.edges[-1], evaluation_points, -width[used], span, unknown, share, reach, grain
    )


def at_values(process: Process, values: np.ndarray) -> EvaluationPoints:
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
    return EvaluationPoints(place, values, values, blend)


def probability(process: Process, at: float, above: bool = False) -> Functional:
    """P(Y ≤ at), or P(Y > at)."""
    evaluation_points = at_values(process, np.array([float(at)]))
    weight, none = np.array([-1.0 if above else 1.0]), np.zeros((2, 2))
    grain = process.unseen_weight(evaluation_points.high)[:, 0]
    return Functional(
        float(above), evaluation_points, weight, np.arange(2.0), none, np.True_, none, grain
    )
