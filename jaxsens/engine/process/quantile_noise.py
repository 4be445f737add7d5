"""What the curves look like near each quantile bound: their slope, atoms and noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsens_kernels import hardware
from jaxsens_kernels.envelopes import tilt_limits

from ...runtime.arrays import Array, dot, namespace
from ...runtime.blocks import block_size, in_chunks, selected
from . import evaluate
from .curves import Estimate, Pairs
from .evaluation_points import EvaluationPoints, Points
from .inversion import ARMS, quantile, resolved
from .rows import Process

_HELD_VALUES = 1 << 24  # The most errors of groups, or draws, held at once.
_CACHED_VALUES = 1 << 20  # So many stay in a CPU's cache.


def window(process: Process, taus: Array) -> Array:
    """Half the range of levels in a finite difference; it shrinks as n^(-1/3)."""
    xp = namespace(process.table)
    rate = 0.5 * xp.maximum(1 / (process.sizes.grain.max() + 1e-9), 1) ** (-1 / 3)
    rate = xp.maximum(rate, 2 / process.grid.distinct)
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
    (above, high), (below, low) = (
        quantile(grid, ARMS, fitted.ordered, fitted.taus + s) for s in (step, -step)
    )
    high, low = (xp.minimum(v, grid.thresholds[-1]) for v in (high, low))
    above, below, sparsity = (
        xp.minimum(above, last),
        xp.minimum(below, last),
        (high - low) / (2 * step),
    )
    if process.below is not None:
        # Past the end of follow-up a curve's slope is not known.
        sparsity = xp.where(fitted.ordered[..., -1:] < fitted.taus + step, 0, sparsity)
    place = selected(grid.atom[:-1] > 0)
    atom = grid.atom[place]
    near = (below[..., None] <= place) & (place <= above[..., None])
    return Shape(sparsity, xp.where(near, atom, 0).max(-1, initial=0))


def envelope_slope(process: Process, level: Array, pairs: Pairs) -> Array:
    """The slope in p of an envelope that stands at `level` [arm, side, P, ...]."""
    xp, sizes, (gamma, lam) = namespace(process.table), process.sizes, (v[:, None] for v in pairs)
    height = xp.where(xp.arange(2)[:, None, None] == 0, level, 1 - level)
    low, high = tilt_limits(sizes.propensity[:, None, None, None], gamma)
    steep = height > 1 / (lam + 1)
    inner = xp.where(steep, 1 - (1 - height) / lam, height * lam)
    return xp.where(steep, lam, 1 / lam) * xp.where(inner > low * gamma / (gamma + 1), high, low)


def row_step(process: Process, level: Array, pairs: Pairs) -> Array:
    """How far one typical row moves it."""
    return process.sizes.grain[:, None, None, None] * envelope_slope(process, level, pairs)


def points_near(process: Process, fitted: Estimate, steps: Array) -> Points:
    """The points [arm, side, P, T, step] that are so many thresholds from each quantile bound.

    Where the quantile lies between thresholds, only their nuisances are: they are at its value.
    """
    xp, grid = namespace(fitted.ordered), process.grid
    place = (fitted.crossing[..., None] + steps).clip(0, grid.thresholds.size - 1)
    value = grid.thresholds[place]
    if grid.between is not None:
        own = quantile(grid, ARMS, fitted.ordered, fitted.taus)[1][..., None]
        value = xp.where(resolved(grid, ARMS, fitted.crossing)[..., None], own, value)
    arm, side, pair = np.indices(place.shape).reshape(place.ndim, -1)[:3]
    evaluation_points = EvaluationPoints(place.ravel(), value.ravel(), value.ravel())
    return Points(arm, side, *fitted.pairs.take(pair), evaluation_points)


def errors_near(process: Process, fitted: Estimate, steps: Array) -> Array:
    """The groups' errors there, [arm, side, P, T, step, groups]."""
    errors = evaluate.influence(process, points_near(process, fitted, steps))
    return errors.reshape(*fitted.crossing.shape, steps.size, -1)


def by_pairs(
    process: Process, function: Callable[[Any], Any], pairs: int, points: int, draws: int, axis: int
) -> Any:
    """`function` on as many pairs at a time as fit in memory, with errors at `points` for each."""
    like, held = process.table, max(process.errors.design.groups, draws, 1024)
    # A trace holds every row's score too, and not only their sums.
    in_trace = hardware.step_values(_HELD_VALUES) // (points * max(held, 8 * process.sample.size))
    # Each run of pairs reads all the rows, and many rows are shared among the cores already.
    small = not (hardware.accelerated() or evaluate.many_rows(process))
    on_host = (_CACHED_VALUES if small else _HELD_VALUES) // (points * held)
    return in_chunks(function, pairs, block_size(like, on_host, in_trace), axis, like, small)


def norm(errors: Array) -> Array:
    return dot(errors, errors) ** 0.5


def per(values: Array, se: Array) -> Array:
    """`values / se`, or 0 where nothing varies."""
    xp = namespace(values, se)
    return values * xp.where(se > 1e-9, 1 / se, 0)


def skewness(errors: Array, se: Array) -> Array:
    """The third moment of the groups' errors, in units of `se`."""
    scaled = per(errors, se[..., None].astype(np.float32))
    return dot(scaled**2, scaled)
