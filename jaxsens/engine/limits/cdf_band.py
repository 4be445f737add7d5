"""Bands around the whole envelopes."""

from typing import Any

import numpy as np

from ...runtime.arrays import Array, cummax, cummin_from_end, in_chunks, namespace
from ..process import evaluate
from ..process.curves import Interval, Pairs, Query, around, curves_at
from ..process.evaluation_points import EvaluationPoints, crossed, uncross
from ..process.quantile_noise import envelope_slope, norm, pairs_at_once, per, skewness
from ..process.rows import Process
from .critical import arm_freedom, critical_values, normal_critical, student
from .draws import Draws
from .score_limits import share_spread


def outer_band(curves: Array, width: Array) -> tuple[Array, Array]:
    """`curves ± width` within [0, 1], made monotone; it holds every CDF that the raw band does."""
    return cummax((curves - width).clip(0, 1)), cummin_from_end((curves + width).clip(0, 1))


def over_points(
    draws: Draws, process: Process, pairs: Pairs, evaluation_points: EvaluationPoints, reduce: Any
) -> Any:
    """`reduce(errors)` [P, ...] of the groups' errors at every point, a few pairs at a time."""
    count = evaluation_points.place.size

    def some(index: slice) -> Any:
        points = crossed(*pairs.take(index), evaluation_points)
        return reduce(uncross(evaluate.influence(process, points)))

    return in_chunks(some, pairs.gamma.size, pairs_at_once(process, 4 * count, draws.count))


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

    def deviation(drawn: Process, scale: float) -> Array:
        change = scale * xp.abs(curves_at(drawn, pairs, evaluation_points) - curves)
        return per(change, xp.sqrt(spread.floored)).max((0, 1, 3))

    if draws.refits is not None:
        largest = draws.refit(deviation)
    critical = critical_values(largest, query.alpha, joint).clip(normal_critical(query.alpha))
    multiple = student(critical[:, None], arm_freedom(process.sizes)[:, None, None, None])
    sign = np.array([-1, 1])[:, None, None]
    return sign * (spread.value + spread.distance((sign * multiple)[..., None])[..., 0] - curves)


def pooled(curves: Array) -> Array:
    """The nearest rising curves. Sorting would instead move a spike to the last time asked."""
    from scipy.optimize import isotonic_regression  # Slow to import, and seldom needed.

    return np.apply_along_axis(lambda curve: isotonic_regression(curve).x, -1, curves)


def envelopes(curves: Array, origin: Array, width: Array, repair: Any = np.sort) -> Interval:
    """The repaired envelopes and the band outside them, [2, arm, P, Y]."""
    repaired, origin = repair(curves).clip(0, 1), repair(origin).clip(0, 1)[:, None]
    bounds = np.stack([np.minimum(repaired[:, 0], origin), np.maximum(repaired[:, 1], origin)])
    lower, upper = outer_band(curves, width)
    return around(bounds, np.stack([lower[:, 0], upper[:, 1]]))
