"""The curves at only the thresholds where they may meet some τ. Nothing here traces.

Up to noise, a curve rises with the threshold and moves one way with Γ and Λ. So where it is
well clear of every τ on both sides of a threshold, either value will do in place of its own.
"""

import numpy as np

from ...runtime.arrays import Array
from ..limits.critical import arm_freedom, student
from ..process import evaluate
from ..process.binned_grid import GAMMAS, grid_sums
from ..process.curves import Estimate, Pairs, Query, origin_curves, read_curves
from ..process.evaluation_points import Points, at_thresholds
from ..process.quantile_noise import window
from ..process.rows import Process

_STRIDE = 6
_MANY_VALUES = 1 << 23  # With fewer, a second pass over the rows costs more than it saves.


def reach(process: Process, taus: Array, pairs: Pairs, critical: Array = 3.0) -> np.ndarray:
    """[P, T]: a generous bound on how far from τ a curve can matter.

    With no `critical` value only estimates are wanted, and a curve matters as far as noise
    can turn it back.
    """
    sizes, slope = process.sizes, np.sqrt(pairs.gamma * pairs.lam)[:, None]
    se = slope * np.sqrt(1 / sizes.units.min() + 1 / sizes.target_units) / 2
    if critical is None:
        return np.asarray(se + 4 * slope**2 * sizes.grain.max() + 0 * taus)
    multiple = student(np.max(critical) + 0.5, arm_freedom(sizes).min())
    return np.asarray(np.maximum(window(process, taus) + se, (multiple + 1) * se))


def may_meet(first: Array, second: Array, taus: Array, slack: Array) -> np.ndarray:
    """Whether a curve between two others [..., P, Y] can come within `slack` [P, T] of a τ.

    A quantile between thresholds is read from the two on either side, so those count too.
    """
    low, high = (pick(first, second)[..., None] for pick in (np.minimum, np.maximum))
    under, over = low <= (taus + slack)[:, None], high >= (taus - slack)[:, None]
    for _ in range(2):
        under[..., 1:, :] |= under[..., :-1, :]
        over[..., :-1, :] |= over[..., 1:, :]
    return np.asarray((under & over).any(-1))


def _evaluate(process: Process, pairs: Pairs, todo: np.ndarray) -> np.ndarray:
    arm, side, pair, place = np.nonzero(todo)
    points = Points(arm, side, *pairs.take(pair), at_thresholds(process, place))
    return np.asarray(evaluate.sums(process, points))


def _carried(values: np.ndarray) -> np.ndarray:
    """Each NaN takes the last number before it, if there is one."""
    place = np.where(np.isnan(values), 0, np.arange(values.shape[-1]))
    return np.take_along_axis(values, np.maximum.accumulate(place, -1), -1)


def values_near(
    process: Process, pairs: Pairs, todo: np.ndarray, taus: Array, slack: np.ndarray
) -> np.ndarray:
    """The curves [arm, side, P, Y] where `todo`, and NaN elsewhere; exact within `slack` of a τ."""
    found, rest = np.full(todo.shape, np.nan), todo
    if todo.sum() * process.sample.size > _MANY_VALUES:
        coarse = todo & (np.arange(todo.shape[-1]) % _STRIDE == 0)
        found[coarse] = _evaluate(process, pairs, coarse)
        left, right = _carried(found), _carried(found[..., ::-1])[..., ::-1]
        ends = np.nan_to_num(left, nan=-np.inf), np.nan_to_num(right, nan=np.inf)
        found = np.where(todo, np.where(np.isnan(left), right, left), np.nan)
        rest = todo & ~coarse & may_meet(*ends, taus, slack)
    found[rest] = _evaluate(process, pairs, rest)
    return found


def curves_near(process: Process, pairs: Pairs, taus: Array) -> np.ndarray:
    """`curves_at`, for bands at these τ."""
    every = np.ones((2, 2, pairs.gamma.size, process.grid.thresholds.size), bool)
    return values_near(process, pairs, every, taus, reach(process, taus, pairs))


def estimate_near(process: Process, query: Query) -> Estimate:
    """`estimate`, for bands at the query's τ. Both axes rise from 1."""
    corner, origin = Pairs(query.gammas[-1:], query.lams[-1:]), origin_curves(process)
    far, slack = curves_near(process, corner, query.taus), reach(process, query.taus, corner)
    near, parts = np.tile(origin[:, None, None], (1, 2, 1, 1)), []
    for start in range(0, query.gammas.size, GAMMAS):
        gammas = query.gammas[start : start + GAMMAS]
        arm, place = np.nonzero(may_meet(near, far, query.taus, slack).any((1, 2)))
        found = grid_sums(process, arm, at_thresholds(process, place), gammas, query.lams)
        parts.append(near.repeat(gammas.size * query.lams.size, 2))
        parts[-1][arm, :, :, place] = found.reshape(arm.size, 2, parts[-1].shape[2])
        near = parts[-1][:, :, [-query.lams.size]]
    curves = np.concatenate(parts, 2)
    curves[:, :, 0] = origin[:, None]
    return read_curves(process, curves, origin, query.pairs, query.taus)
