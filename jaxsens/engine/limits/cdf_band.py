"""Bands around the whole envelopes."""

from typing import Any

import numpy as np

from ...runtime.arrays import Array, cummax, cummin_from_end, isotonic, namespace
from ..process import evaluate
from ..process.binned_grid import grid_curves
from ..process.curves import ORIGIN, Interval, Pairs, Query, around, curves_at
from ..process.evaluation_points import EvaluationPoints, crossed, uncross
from ..process.functionals import at_values
from ..process.quantile_noise import by_pairs, envelope_slope, norm, per, skewness
from ..process.rows import Process
from .critical import arm_freedom, critical_values, normal_critical, student
from .draws import Draws
from .refits import Sums
from .score_limits import share_spread


def outer_band(curves: Array, width: Array) -> tuple[Array, Array]:
    """`curves ± width` within [0, 1], made monotone; it holds every CDF that the raw band does."""
    return cummax((curves - width).clip(0, 1)), cummin_from_end((curves + width).clip(0, 1))


def over_points(
    draws: Draws, process: Process, pairs: Pairs, evaluation_points: EvaluationPoints, reduce: Any
) -> Any:
    """`reduce(errors)` [P, ...] of the groups' errors at every point, a few pairs at a time."""
    count = evaluation_points.place.size

    def some(index: Any) -> Any:
        points = crossed(*pairs.take(index), evaluation_points)
        return reduce(uncross(evaluate.influence(process, points)))

    return by_pairs(process, some, pairs.gamma.size, 4 * count, draws.count, 0)


def studentized_width(
    draws: Draws,
    process: Process,
    query: Query,
    evaluation_points: EvaluationPoints,
    curves: Array,
    origin: Array,
    joint: bool,
) -> Array:
    """The default band's distance from the curves at these points, on each one's outer side."""
    xp, pairs, source = namespace(curves), query.pairs, process.errors.design.sizes[0]

    def outward(errors: Array) -> tuple[Array, Array]:
        se = norm(errors)
        moments = xp.moveaxis(xp.stack([se, se * skewness(errors[..., :source], se)]), 3, 0)
        if draws.refits is not None:
            return moments, None
        z = per(draws.multiply(errors), se[..., None].astype(np.float32))
        return moments, xp.maximum(z[:, 0], -z[:, 1]).max((0, 2))

    moments, largest = over_points(draws, process, pairs, evaluation_points, outward)
    (se, skew), slope = (
        xp.moveaxis(moments, 0, 3),
        envelope_slope(process, curves.clip(0, 1), pairs),
    )
    grain = process.unseen_weight(evaluation_points.high)[:, None, None]
    # No outcome lies below the support, and no event comes before any time has passed.
    start = process.grid.floor[0]
    grain = grain * (
        evaluation_points.high >= start if process.below is None else evaluation_points.high > start
    )
    spread = share_spread(curves, se**2, skew, origin[:, None, None], slope, grain)

    def deviation(drawn: Sums, scale: float) -> Array:
        change = scale * xp.abs(uncross(drawn.points) - curves)
        return per(change, xp.sqrt(spread.floored)).max((0, 1, 3))

    if draws.refits is not None:
        largest = draws.refit(deviation, crossed(*pairs, evaluation_points))
    critical = critical_values(largest, query.alpha, joint).clip(normal_critical(query.alpha))
    multiple = student(critical[:, None], arm_freedom(process.sizes)[:, None, None, None])
    sign = np.array([-1, 1])[:, None, None]
    limit = spread.value + spread.distance(sign * multiple)
    # Thresholds follow the outcomes, so the outermost count a person however rare such people are.
    end = (sign > 0).astype(curves.dtype)
    return sign * (xp.where(abs(limit - end) < grain, end, limit) - curves)


def envelopes(curves: Array, origin: Array, width: Array, repair: Any = None) -> Interval:
    """The envelopes, by default repaired by sorting, and the band outside them; [2, arm, P, Y]."""
    xp = namespace(curves)
    repaired, origin = ((repair or xp.sort)(v).clip(0, 1) for v in (curves, origin[:, None]))
    bounds = xp.stack([xp.minimum(repaired[:, 0], origin), xp.maximum(repaired[:, 1], origin)])
    lower, upper = outer_band(curves, width)
    return around(bounds, xp.stack([lower[:, 0], upper[:, 1]]))


def survival(draws: Draws, process: Process, query: Query, times: Array, joint: bool) -> Interval:
    """Each arm's survival at rising times, [2, arm, P, time]."""
    at = at_values(process, times)
    curves = grid_curves(process, at, query.gammas, query.lams)
    origin = curves_at(process, ORIGIN, at)[:, 0, 0]
    width = studentized_width(draws, process, query, at, curves, origin, joint)
    # Sorting would move a spike to the last time asked, so the curves are pooled instead.
    return Interval(*(1 - part[::-1] for part in envelopes(curves, origin, width, isotonic)))
