"""The estimated envelopes at some (Γ, Λ), and the quantile bounds read from them.

Arrays run over [arm, side, pair, threshold or τ]. Side 0, the lower CDF, gives the upper
quantile.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array, constant, namespace
from ...runtime.control import maybe
from . import evaluate
from .binned_grid import grid_curves
from .evaluation_points import EvaluationPoints, Points, at_thresholds, crossed, uncross
from .inversion import ARMS, quantile
from .rows import Process


class Pairs(NamedTuple):
    """Γ and Λ at each of P pairs."""

    gamma: Array
    lam: Array

    def take(self, index: Array) -> "Pairs":
        xp = namespace(self, index)
        return Pairs(xp.asarray(self.gamma)[index], xp.asarray(self.lam)[index])

    def join(self, other: "Pairs") -> "Pairs":
        return Pairs(*map(namespace(self, other).append, self, other))

    @property
    def unbiased(self) -> Array:
        return (self.gamma == 1) & (self.lam == 1)


ORIGIN = Pairs(constant([1.0]), constant([1.0]))


class Query(NamedTuple):
    """What is asked: every τ at every Γ and Λ."""

    taus: Array
    gammas: Array
    lams: Array
    alpha: float = 0.05
    null: Array = 0.0

    @property
    def pairs(self) -> Pairs:
        xp = namespace(self.gammas, self.lams)
        return Pairs(xp.repeat(self.gammas, self.lams.size), xp.tile(self.lams, self.gammas.size))


class Estimate(NamedTuple):
    """The process at some pairs.

    Attributes:
        curves: the raw one-step estimates, [arm, side, P, Y].
        ordered: the same, sorted into CDFs.
        origin: the sorted curves at (1, 1), [arm, Y].
        crossing: the first threshold at which each reaches τ, or Y; [arm, side, P, T].
        quantiles: the bounds there, widened where needed to hold the estimate at (1, 1).
    """

    pairs: Pairs
    taus: Array
    curves: Array
    ordered: Array
    origin: Array
    crossing: Array
    quantiles: Array

    def take(self, index: Array) -> "Estimate":
        """At some of the pairs."""
        curves, ordered, crossing, quantiles = (v[:, :, index] for v in (*self[2:4], *self[5:]))
        return Estimate(
            self.pairs.take(index), self.taus, curves, ordered, self.origin, crossing, quantiles
        )


def curves_at(
    process: Process, pairs: Pairs, evaluation_points: EvaluationPoints | None = None
) -> Array:
    """The raw curves at a list of pairs, by default at every threshold."""
    evaluation_points = evaluation_points or at_thresholds(process)
    return uncross(evaluate.sums(process, crossed(*pairs, evaluation_points)))


def origin_curves(process: Process) -> Array:
    """The raw curves at (1, 1), [arm, Y]."""
    if "origin" not in process.kept:
        arm, place = np.indices((2, process.grid.thresholds.size)).reshape(2, -1)
        one, at = np.ones(arm.size), at_thresholds(process, place)
        found = evaluate.sums(process, Points(arm, 0 * arm, one, one, at))
        process.kept["origin"] = found.reshape(2, -1)
    return process.kept["origin"]


def read_curves(
    process: Process, curves: Array, origin: Array, pairs: Pairs, taus: Array
) -> Estimate:
    """Invert raw curves."""
    xp, grid = namespace(curves), process.grid
    ordered, origin = xp.sort(curves), xp.sort(origin)
    index, found = quantile(grid, ARMS, ordered, taus)
    middle = quantile(grid, ARMS[:, 0, 0], origin, taus)[1][:, None]
    high, low = xp.maximum(found[:, 0], middle), xp.minimum(found[:, 1], middle)
    if process.below is not None:
        # Of a quantile that follow-up does not reach, all that is known is that it lies beyond.
        low = xp.minimum(low, grid.thresholds[-1])
    return Estimate(pairs, taus, curves, ordered, origin, index, xp.stack([high, low], 1))


def estimate(process: Process, query: Query) -> Estimate:
    """Evaluate and invert the process over the query's grid."""
    xp, pairs, origin = namespace(process.table), query.pairs, origin_curves(process)
    curves = xp.tile(origin[:, None, None], (1, 2, pairs.gamma.size, 1))
    if maybe(~pairs.unbiased.all()):
        found = grid_curves(process, at_thresholds(process), query.gammas, query.lams)
        curves = xp.where(pairs.unbiased[:, None], curves, found)
    return read_curves(process, curves, origin, pairs, query.taus)


def ends(values: Array) -> tuple[Array, Array]:
    """From [arm, side, ...], the two quantiles at each end of the hull: each [end, ...].

    An end is a *gap*: one arm's lower quantile less the other's upper one. The first gap is
    the effect's lower bound, and the second is minus its upper bound.
    """
    return values[::-1, 1], values[:, 0]


def least_difference(first: Array, second: Array) -> Array:
    """`first - second`, or -∞ when both are unbounded the same way."""
    xp = namespace(first, second)
    return xp.where(xp.isinf(first) & (first == second), -xp.inf, first - second)


def from_gaps(gaps: Array) -> Array:
    """[lower or upper, ...] effects."""
    return namespace(gaps).stack([gaps[0], -gaps[1]])


def effect_range(low: Array, high: Array) -> Array:
    """[lower or upper, ...] effects, from [arm, side, ...] low and high values of quantiles."""
    return from_gaps(least_difference(ends(low)[0], ends(high)[1]))


def hull(fitted: Estimate) -> Array:
    """The estimated bounds on the quantile effect, [lower or upper, P, T]."""
    return effect_range(fitted.quantiles, fitted.quantiles)


def margin(bounds: Array, null: Array) -> Array:
    """κ: how far inside [lower, upper] the null lies; negative when it is outside."""
    return namespace(bounds).minimum(bounds[1] - null, null - bounds[0])


class Interval(NamedTuple):
    """Estimated bounds and the confidence limits around them, each [lower or upper, ...]."""

    bounds: Array
    limits: Array


def around(bounds: Array, limits: Array) -> Interval:
    """The limits, widened where needed to hold the bounds."""
    xp = namespace(bounds, limits)
    return Interval(
        bounds, xp.stack([xp.fmin(limits[0], bounds[0]), xp.fmax(limits[1], bounds[1])])
    )


def widen(bounds: Array, width: Array) -> Array:
    """Move both bounds outward; a width that is not known is infinite."""
    xp = namespace(bounds, width)
    width = xp.broadcast_to(xp.where(xp.isnan(width), xp.inf, width), bounds.shape)
    return from_gaps(least_difference(from_gaps(bounds), width))
