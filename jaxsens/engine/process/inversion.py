"""From sorted curves to quantiles, on the thresholds or between them."""

import numpy as np

from ...data.thresholds import Grid
from ...runtime.arrays import Array, constant, count_below, namespace, take_in_rows

ARMS = constant(np.arange(2).reshape(2, 1, 1, 1))  # Against [arm, side, P, T].


def first_reaching(ordered: Array, levels: Array) -> Array:
    """Where sorted curves [..., Y] first reach levels [..., K]; Y if they never do."""
    # A sum that equals the level may carry some rounding.
    return count_below(ordered, levels - 64 * np.finfo(ordered.dtype).eps)


def _before(ordered: Array, place: Array) -> Array:
    """The curves at the threshold before each place."""
    xp = namespace(ordered, place)
    found = take_in_rows(ordered, (place - 1).clip(0, ordered.shape[-1] - 1))
    return xp.where(place > 0, found, 0)


def resolved(grid: Grid, arm: Array, place: Array) -> Array:
    """Whether a quantile in this place is read from the arm's own outcomes there."""
    return False if grid.between is None else grid.between.resolved[arm, place]


def refine(
    grid: Grid, arm: Array, ordered: Array, level: Array, place: Array, rounded: Array, outward: int
) -> Array:
    """In place of `rounded`, where the arm has the people: the outcome at which it reaches `level`.

    Between two thresholds a curve is taken to rise as the arm's own CDF does. An envelope can
    bend there, as far as its slopes on either side allow; a limit moves `outward` (∓1) by that.
    """
    if grid.between is None:
        return rounded
    xp, between, last = namespace(ordered, place), grid.between, ordered.shape[-1] - 1
    before, at = _before(ordered, place), _before(ordered, place + 1)
    share = (level - before) / xp.maximum(at - before, 1e-30)

    def bend(step: int, rise: Array) -> Array:
        mass = between.mass(arm, (place + step).clip(0, last))
        ratio = mass * (at - before) / xp.maximum(rise * between.mass(arm, place), 1e-20)
        known = (mass > 0) & (place + step >= 0) & (place + step <= last)
        return xp.where(known, xp.abs(ratio - 1), 1e3)

    if outward:
        left = bend(-1, before - _before(ordered, place - 1))
        right = bend(1, _before(ordered, place + 2) - at)
        share = share + outward * xp.minimum(share * left, (1 - share) * right).clip(0)
    ends = grid.edges[place], grid.edges[place + 1]
    inside = (share > 0) if outward < 0 else (share < 1) if outward else True
    usable = resolved(grid, arm, place) & inside & (level > 0)
    return xp.where(usable, between.locate(arm, place, share).clip(*ends), rounded)


def quantile(grid: Grid, arm: Array, ordered: Array, level: Array) -> tuple[Array, Array]:
    """The place where each curve reaches `level`, and the estimate of that quantile."""
    place = first_reaching(ordered, level)
    return place, refine(grid, arm, ordered, level, place, grid.ceiling[place + 1], 0)


def limit(grid: Grid, arm: Array, ordered: Array, level: Array, se: Array, upward: bool) -> Array:
    """The least or greatest quantile at `level` [..., K] that a sorted curve allows.

    Where the arm has few people between two thresholds it rounds outward to one, unless the
    curve rises there by less than `se`.
    """
    xp, place = namespace(ordered), first_reaching(ordered, level)
    low, high = grid.floor[place + 1], grid.ceiling[place + 1]
    # Below the first threshold a curve is 0, and even that is within reach of this level.
    found = xp.where(level <= 0, *((grid.ceiling[0], high) if upward else (grid.floor[0], low)))
    if se is not None:
        before, at = _before(ordered, place), _before(ordered, place + 1)
        gentle = (at > before) & (at - before <= se) & (before > 0) & (at < 1 - se)
        found = xp.where(gentle, low + (level - before) / (at - before) * (high - low), found)
    return refine(grid, arm, ordered, level, place, found, 1 if upward else -1)
