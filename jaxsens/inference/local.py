"""What the curves look like near each quantile bound: their slope, atoms and noise."""

from typing import NamedTuple

import numpy as np

from jaxsens_kernels.envelopes import tilt_limits

from ..runtime.arrays import Array, namespace
from . import evaluate
from .curves import Estimate, Pairs, first_reaching
from .points import Points, at_thresholds
from .process import Process

HELD_VALUES = 1 << 24  # The most errors of groups, or draws, held at once.


def window(process: Process, taus: Array) -> Array:
    """Half the range of levels in a finite difference; it shrinks as n^(-1/3)."""
    xp = namespace(process.table)
    rate = 0.5 * xp.maximum(1 / (process.sizes.grain.max() + 1e-9), 1) ** (-1 / 3)
    rate = xp.maximum(rate, 2 / process.grid.thresholds.size)
    return xp.minimum(rate, 0.9 * xp.minimum(taus, 1 - taus))


class Shape(NamedTuple):
    """Around each quantile bound, [arm, side, P, T].

    Attributes:
        sparsity: one over the density; 0 where the thresholds cannot resolve it.
        atom: the largest share of an arm on one value.
    """

    sparsity: Array
    atom: Array


def local_shape(process: Process, fitted: Estimate) -> Shape:
    xp, grid, step = namespace(process.table), process.grid, window(process, fitted.taus)
    last = grid.thresholds.size - 1
    above, below = (
        xp.minimum(first_reaching(fitted.ordered, fitted.taus + s), last) for s in (step, -step)
    )
    sparsity = (grid.thresholds[above] - grid.thresholds[below]) / (2 * step)
    if process.below is not None:
        # Past the end of follow-up a curve's slope is not known.
        sparsity = xp.where(fitted.ordered[..., -1:] < fitted.taus + step, 0, sparsity)
    place, atom = xp.arange(last + 1), grid.atom[:-1]
    if xp is np:
        place, atom = place[atom > 0], atom[atom > 0]
    near = (below[..., None] <= place) & (place <= above[..., None])
    return Shape(sparsity, xp.where(near, atom, 0).max(-1, initial=0))


def row_step(process: Process, level: Array, pairs: Pairs) -> Array:
    """How far one typical row moves an envelope that stands at `level` [arm, side, P, ...]."""
    xp, sizes, (gamma, lam) = namespace(process.table), process.sizes, (v[:, None] for v in pairs)
    height = xp.where(xp.arange(2)[:, None, None] == 0, level, 1 - level)
    low, high = tilt_limits(sizes.propensity[:, None, None, None], gamma)
    steep = height > 1 / (lam + 1)
    inner = xp.where(steep, 1 - (1 - height) / lam, height * lam)
    slope = xp.where(steep, lam, 1 / lam) * xp.where(inner > low * gamma / (gamma + 1), high, low)
    return sizes.grain[:, None, None, None] * slope


def points_at(process: Process, pairs: Pairs, place: Array) -> Points:
    """The points at thresholds `place` [arm, side, P, ...]."""
    arm, side, pair = np.indices(place.shape).reshape(place.ndim, -1)[:3]
    return Points(arm, side, *pairs.take(pair), at_thresholds(process, place.ravel()))


def errors_at(process: Process, pairs: Pairs, place: Array) -> Array:
    """The groups' errors there, [arm, side, P, ..., groups]."""
    return evaluate.influence(process, points_at(process, pairs, place)).reshape(*place.shape, -1)


def pairs_at_once(process: Process, points: int, draws: int = 0) -> int:
    """How many pairs, of `points` each, fit in memory."""
    return HELD_VALUES // (points * max(process.errors.design.groups, draws, 1024))


def dot(first: Array, second: Array) -> Array:
    """Sums of products over the groups, with no temporary array."""
    xp = namespace(first)
    found = np.einsum("...g,...g->...", first, second) if xp is np else (first * second).sum(-1)
    return found.astype(float)


def norm(errors: Array) -> Array:
    return dot(errors, errors) ** 0.5


def per(values: Array, se: Array) -> Array:
    """`values / se`, or 0 where nothing varies."""
    xp = namespace(values, se)
    return values * xp.where(se > 1e-9, 1 / se, 0)
