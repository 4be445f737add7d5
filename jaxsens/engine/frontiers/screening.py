"""The curves at only the thresholds where they may meet some τ.

Up to noise, a curve rises with the threshold and moves one way with Γ and Λ. So where it is
well clear of every τ on both sides of a threshold, either value will do in place of its own.
"""

import numpy as np

from jaxsens_kernels import hardware

from ...runtime.arrays import Array, cummax, known, namespace
from ...runtime.blocks import block_size, where_needed
from ...runtime.control import maybe
from ..limits.critical import arm_freedom, student
from ..process import evaluate
from ..process.binned_grid import gammas_at_once, grid_sums, lists_at_once
from ..process.curves import Estimate, Pairs, Query, origin_curves, read_curves
from ..process.evaluation_points import Points, at_thresholds
from ..process.quantile_noise import window
from ..process.rows import Process

_STRIDE = 6
_MANY_VALUES = 1 << 23  # With fewer, a second pass over the rows costs more than it saves.


def reach(process: Process, taus: Array, pairs: Pairs, critical: Array = 3.0) -> Array:
    """[P, T]: a generous bound on how far from τ a curve can matter.

    With no `critical` value only estimates are wanted, and a curve matters as far as noise
    can turn it back.
    """
    xp, sizes, slope = namespace(process.table), process.sizes, (pairs.gamma * pairs.lam) ** 0.5
    se = slope[:, None] * xp.sqrt(1 / sizes.units.min() + 1 / sizes.target_units) / 2
    if critical is None:
        return se + 4 * slope[:, None] ** 2 * sizes.grain.max() + 0 * taus
    multiple = student(xp.max(xp.asarray(critical)) + 0.5, arm_freedom(sizes).min())
    return xp.maximum(window(process, taus) + se, (multiple + 1) * se)


def may_meet(first: Array, second: Array, taus: Array, slack: Array) -> Array:
    """Whether a curve between two others [..., P, Y] can come within `slack` [P, T] of a τ.

    A quantile between thresholds is read from the two on either side, so those count too.
    """
    xp, place = namespace(first, second), np.arange(first.shape[-1])
    low, high = (pick(first, second)[..., None] for pick in (xp.minimum, xp.maximum))
    under, over = low <= (taus + slack)[:, None], high >= (taus - slack)[:, None]
    for _ in range(2):
        under = under | under[..., (place - 1).clip(0), :]
        over = over | over[..., (place + 1).clip(max=place[-1]), :]
    return (under & over).any(-1)


def _evaluate(process: Process, pairs: Pairs, todo: Array, fill: Array) -> Array:
    def some(places: Array) -> Array:
        arm, side, pair, place = namespace(places).unravel_index(places, todo.shape)
        points = Points(arm, side, *pairs.take(pair), at_thresholds(process, place))
        return evaluate.sums(process, points)

    most = min(evaluate.points_at_once(process), 4096)
    return where_needed(todo.ravel(), some, fill.ravel(), most).reshape(todo.shape)


def _carried(values: Array) -> Array:
    """Each NaN takes the last number before it, if there is one."""
    xp = namespace(values)
    place = xp.where(xp.isnan(values), 0, np.arange(values.shape[-1]))
    return xp.take_along_axis(values, cummax(place), -1)


def values_near(process: Process, pairs: Pairs, todo: Array, taus: Array, slack: Array) -> Array:
    """The curves [arm, side, P, Y] where `todo`, and NaN elsewhere; exact within `slack` of a τ."""
    xp = namespace(process.table)
    found, values = xp.full(todo.shape, np.nan), known(todo.sum(), todo.size // 8)
    # An accelerator would wait twice.
    if values * process.sample.size > _MANY_VALUES and not hardware.accelerated():
        coarse = todo & (np.arange(todo.shape[-1]) % _STRIDE == 0)
        found = _evaluate(process, pairs, coarse, found)
        left, right = _carried(found), _carried(found[..., ::-1])[..., ::-1]
        ends = xp.nan_to_num(left, nan=-np.inf), xp.nan_to_num(right, nan=np.inf)
        found = xp.where(todo, xp.where(xp.isnan(left), right, left), np.nan)
        todo = todo & ~coarse & may_meet(*ends, taus, slack)
    return _evaluate(process, pairs, todo, found)


def curves_near(process: Process, pairs: Pairs, taus: Array) -> Array:
    """`curves_at`, for bands at these τ."""
    every = namespace(process.table).ones(
        (2, 2, pairs.gamma.size, process.grid.thresholds.size), bool
    )
    return values_near(process, pairs, every, taus, reach(process, taus, pairs))


def estimate_near(process: Process, query: Query, ends: Array = None) -> Estimate:
    """`estimate`, for bands at the query's τ. Both axes rise.

    Args:
        ends: [arm, side, 2, Y], such curves at a pair with no more bias and one with no less.
    """
    xp, lams, origin = namespace(process.table), query.lams, origin_curves(process)
    corner, count = Pairs(query.gammas[-1:], lams[-1:]), origin.shape[1]
    if ends is None:
        near = xp.tile(origin[:, None, None], (1, 2, 1, 1))
        far = curves_near(process, corner, query.taus)
    else:
        near, far = xp.split(ends, 2, 2)
    slack, parts = reach(process, query.taus, corner), []
    step = block_size(process.table, gammas_at_once(lams), query.gammas.size)
    for gammas in (query.gammas[k : k + step] for k in range(0, query.gammas.size, step)):

        def some(places: Array, gammas: Array = gammas) -> Array:
            at = at_thresholds(process, places % count)
            return grid_sums(process, places // count, at, gammas, lams)

        todo = may_meet(near, far, query.taus, slack).any((1, 2)).ravel()
        # The thresholds lie together in memory, for sorting.
        fill = xp.tile(near.swapaxes(0, 1).reshape(2, 1, 1, -1), (1, gammas.size, lams.size, 1))
        found = where_needed(
            todo, some, xp.moveaxis(fill, 3, 0), lists_at_once(process, gammas, lams)
        )
        parts.append(xp.moveaxis(xp.moveaxis(found, 0, 3).reshape(2, -1, 2, count), 2, 0))
        near = parts[-1][:, :, -lams.size, None]
    curves = xp.concatenate(parts, 2) if len(parts) > 1 else parts[0]
    if maybe(query.pairs.unbiased.any()):
        curves = xp.where(query.pairs.unbiased[:, None], origin[:, None, None], curves)
    return read_curves(process, curves, origin, query.pairs, query.taus)
