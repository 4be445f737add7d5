"""Quantities that are linear in a CDF: means, risks and survival."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...nuisance.learners.cdfs import at_rows
from ...runtime.arrays import Array, matmul, namespace, segment_sum
from ...runtime.blocks import selected
from ...runtime.control import maybe
from ..weights.unseen import rare_reach
from . import evaluate
from .binned_grid import grid_curves, grid_totals, worth_binning
from .curves import ORIGIN, Pairs, Query, curves_at
from .evaluation_points import EvaluationPoints, crossed, uncross
from .integrals import Integral
from .quantile_noise import by_pairs
from .rows import Process

# An outermost stretch with this little of an arm, and this much of the target, hides a tail.
_SPARSE_END, _CROWDED_END = 0.02, 0.1
_SPARSE_THRESHOLDS = 20
_CHANCE_ROWS = 3  # So many may be absent from it by chance.
_FEW_LAMS = 10  # With no more, integrating at each pair is quicker than binning.


class Functional(NamedTuple):
    """`offset + Σ weight · F(point)`; all weights have one sign.

    Attributes:
        falling: whether that is negative.
        span: the least and greatest values that it can have.
        unknown: [arm, lower or upper], how far tails beyond the outcomes seen could move it.
        share: whether it is a share of people, up to its scale.
        reach: if not, [down or up, arm], how far off a person whom the sample lacks could be.
        grain: [arm], that person's weight.
        origin: each arm's value at (1, 1), [arm, 2, 1].
        integral: for several points, their sum in `unit`s.
    """

    offset: Array
    evaluation_points: EvaluationPoints
    weight: Array
    falling: bool
    span: Array
    unknown: Array
    share: Array
    reach: Array
    grain: Array
    origin: Array = None
    integral: Integral | None = None

    @property
    def unit(self) -> Array:
        """Errors are kept in this unit, since their float32 squares could overflow."""
        total = abs(self.weight).sum()
        return total + (total == 0)

    def _bounds(self, sums: Array) -> Array:
        found = self.by_bound(self.offset + sums)
        rounding = max(1e-12, 8 * np.finfo(found.dtype).eps) * self.unit
        for end in self.span:
            found = namespace(found).where(abs(found - end) < rounding, end, found)
        return found

    def of(self, curves: Array) -> Array:
        """Each arm's bounds [arm, lower or upper, P], from the curves at the evaluation points."""
        return self._bounds(matmul(curves, self.weight))

    def at_pairs(self, process: Process, pairs: Pairs) -> Array:
        if self.integral is None:
            return self.of(curves_at(process, pairs, self.evaluation_points))
        estimates = partial(self.integral.estimates, process)
        found = by_pairs(process, lambda k: estimates(pairs.take(k)), pairs.gamma.size, 4, 0, 2)
        return self._bounds(self.unit * found)

    def on_grid(self, process: Process, query: Query) -> Array:
        at, grid = self.evaluation_points, (query.gammas, query.lams)
        if not maybe(~query.pairs.unbiased.all()):
            return self.origin.repeat(query.pairs.gamma.size, 2)
        if self.integral is None:
            return self.of(grid_curves(process, at, *grid))
        if query.lams.size <= _FEW_LAMS or not worth_binning(process, *grid):
            return self.at_pairs(process, query.pairs)
        return self._bounds(grid_totals(process, at, self.weight, *grid))

    def errors(self, process: Process, pairs: Pairs) -> Array:
        """The groups' errors in `unit`s, [arm, lower or upper, P, groups]."""
        if self.integral is not None:
            return self.by_bound(self.integral.errors(process, pairs))
        found = uncross(evaluate.influence(process, crossed(*pairs, self.evaluation_points)))
        return self.by_bound(found[:, :, :, 0] * (self.weight / self.unit).astype(np.float32))

    def with_origin(self, process: Process) -> "Functional":
        return self._replace(origin=self.at_pairs(process, ORIGIN)[:, :1].repeat(2, 1))

    def by_bound(self, by_side: Array) -> Array:
        return by_side[:, ::-1] if self.falling else by_side


def _unseen_tails(process: Process) -> Array:
    """[arm, end]: the target's share beyond the outcomes seen, where that is not negligible.

    Fitted CDFs stop at the study's range, so such a share piles up in their outermost step.
    """
    xp, rows, grid = namespace(process.table), process.rows, process.grid
    if process.below is not None or grid.thresholds.size < _SPARSE_THRESHOLDS:
        return xp.zeros((2, 2))
    cuts, before_last = grid.thresholds, grid.distinct - 2
    fitted = xp.stack([at_rows(process.cdf, a, xp.stack([0, before_last])) for a in (0, 1)])
    fitted = xp.stack([fitted[:, 0], 1 - fitted[:, 1]], 1)
    outermost = xp.stack([rows.outcome <= cuts[0], rows.outcome > cuts[before_last]])
    own = process.sample.arms * process.sample.weight
    own = own / own.sum(1, keepdims=True)
    seen, expected = matmul(own, outermost.T), (fitted * own[:, None]).sum(-1)
    # A model that spills over a skewed outcome's short side does so for the study's rows too.
    credit = (seen + _CHANCE_ROWS * (own**2).sum(1, keepdims=True)) / (expected + 1e-30)
    share = matmul(fitted, rows.level) * credit.clip(max=1)
    hidden = (seen < _SPARSE_END) & (share > _CROWDED_END) & (grid.distinct >= _SPARSE_THRESHOLDS)
    return xp.where(hidden, share, 0)


def outcome_range(process: Process) -> tuple[Array, Array]:
    """The least and greatest outcome, and whether there are no others."""
    xp, y, seen = namespace(process.table), process.sample.outcome, process.sample.seen
    ends = xp.stack([xp.where(seen, y, xp.inf).min(), xp.where(seen, y, -xp.inf).max()])
    ends = xp.where(ends[0] < ends[1], ends, process.grid.edges[np.array([0, -1])])
    return ends, ((y == ends[:, None]).any(0) | ~seen).all()


def _shape_of_outcome(process: Process, support: Array) -> tuple[Array, Array, Array]:
    """A mean's `span`, `share` and `reach`."""
    xp, sample, edges = namespace(process.table), process.sample, process.grid.edges
    y, weight = sample.outcome, sample.weight * sample.arms.any(0)
    if process.below is not None:
        y, ends = xp.where(sample.event, y, xp.inf).clip(max=edges[-1]), (support[0], edges[-1])
        ends = xp.stack(ends)
        return ends, xp.asarray(False), rare_reach(sample, y, process.arm_weights, ends)
    ends, binary = outcome_range(process)
    at_end = y == ends[:, None]
    # An extreme that most people share, such as a count's 0, is where the outcome stops.
    stops = binary | (2 * (at_end * weight).sum(1) > weight.sum())
    return xp.where(stops, ends, support), binary, rare_reach(sample, y, process.arm_weights, ends)


def mean(process: Process) -> Functional:
    """The top outcome less the integral of the CDF; for censored times, up to the horizon."""
    xp, grid = namespace(process.table), process.grid
    width, support = xp.diff(grid.edges), xp.stack([grid.floor[0], grid.ceiling[-1]])
    used, tails = selected(width > 0), _unseen_tails(process)
    at = EvaluationPoints(used, grid.edges[used], grid.edges[used + 1], grid.blend[used])
    unknown = xp.where(tails > 0, tails * abs(support - grid.edges[np.array([0, -1])]), 0)
    span, share, reach = _shape_of_outcome(process, support)
    grain = process.sizes.grain * process.sizes.design_effect
    found = Functional(grid.edges[-1], at, -width[used], True, span, unknown, share, reach, grain)
    if used.size > 1:
        found = found._replace(integral=Integral.of(process, at, found.weight / found.unit))
    return found.with_origin(process)


def at_values(process: Process, values: Array) -> EvaluationPoints:
    """Any outcome values. Between thresholds, only the nuisance is interpolated."""
    xp, cuts, sample = namespace(process.table), process.grid.thresholds, process.sample
    weight = sample.weight * sample.seen * (True if sample.event is None else sample.event)
    place, ends = xp.searchsorted(cuts, values), xp.pad(cuts, 1, constant_values=(-np.inf, np.inf))
    marks = xp.sort(xp.concatenate([ends, values]))
    total = segment_sum(weight, xp.searchsorted(marks, sample.outcome), marks.size).cumsum()
    low, own, high = (
        total[xp.searchsorted(marks, v)] for v in (ends[place], values, ends[place + 1])
    )
    blend = xp.where(values == ends[place + 1], 1, (own - low) / xp.maximum(high - low, 1e-30))
    return EvaluationPoints(place, values, values, blend)


def risk(process: Process, at: Array = None) -> Functional:
    """P(Y ≤ at). By default, the chance of the event by the horizon, or of a binary outcome's 1."""
    xp, cuts, above = namespace(process.table), process.grid.thresholds, False
    if at is None and process.below is None:
        at, above = outcome_range(process)[0][0], True
    point = at_values(process, xp.asarray(cuts[-1] if at is None else at, float)[None])
    weight, none = np.array([-1.0 if above else 1.0]), xp.zeros((2, 2))
    span, grain = np.arange(2.0), process.unseen_weight(point.high)[:, 0]
    found = Functional(float(above), point, weight, above, span, none, np.True_, none, grain)
    return found.with_origin(process)
