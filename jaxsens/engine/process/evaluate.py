"""The score on the device: its sums at some points, and its errors by group.

Rows and points go in blocks of fixed sizes, so the same few programs serve every data set.
"""

import operator
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import hardware
from jaxsens_kernels.blocks import row_sums
from jaxsens_kernels.score import Terms, side_parts

from ...runtime.arrays import Array, add_at, group_sums, matmul, namespace
from ...runtime.blocks import block_size, in_chunks, padded, rung
from ...runtime.programs import program
from ...runtime.threads import parallel
from .evaluation_points import EvaluationPoints, Points
from .rows import Process, Table

RUN = 8  # Points that add up to one statistic come in whole runs of this many.
_THREADED_VALUES, _MANY_ROWS = 1 << 19, 1 << 15
_TRACED_VALUES, _ACCELERATOR_VALUES = 1 << 17, 1 << 26  # In one step, and in one call.


def _read(
    values: Array, first: tuple[Array, ...], evaluation_points: EvaluationPoints, rows: slice
) -> Array:
    """[points, rows] from [..., Y, n]. A CDF is 0 before the thresholds and 1 after."""
    if evaluation_points.blend is None:
        return values[(*first, evaluation_points.place, rows)]
    last, place = values.shape[-2] - 1, evaluation_points.place
    left, right = (values[(*first, (place - k).clip(0, last), rows)] for k in (1, 0))
    on_left, on_right = (
        (1 - evaluation_points.blend) * (place > 0),
        evaluation_points.blend * (place <= last),
    )
    found = on_left[:, None] * left
    found += on_right[:, None] * right
    found += (evaluation_points.blend - on_right)[:, None]
    return found


def block_inputs(
    process: Process, arm: Array, evaluation_points: EvaluationPoints, rows: slice, *shape: int
) -> Any:
    """The CDF values, and for censored times the indicators, padded to `shape`."""
    found = (
        _read(process.cdf, (arm,), evaluation_points, rows),
        None if process.below is None else _read(process.below, (), evaluation_points, rows),
    )
    return jax.tree.map(lambda part: padded(part, *shape), found) if shape else found


def block_terms(
    table: Array, inputs: Any, arm: Array, low: Array, high: Array
) -> tuple[Terms, Array]:
    """The score's terms [points, rows] with bare residuals, and the weights on those."""
    rows, (p, below), treated = Table(*table), inputs, arm[:, None] == 1
    if below is None:
        # Over a stretch the indicator is averaged exactly, so no tail is cut short.
        room, width = high[:, None] - rows.outcome, (high - low)[:, None]
        below = jnp.where(
            room >= width, 1, jnp.maximum(room, 0) * (1 / jnp.where(width > 0, width, 1))
        )
    p = p.astype(table.dtype)
    terms = Terms(
        p,
        jnp.where(treated, rows.propensity_1, rows.propensity_0),
        rows.level,
        jnp.where(rows.arm == arm[:, None], below - p, 0),
        jnp.where(treated, rows.propensity_residual_1, rows.propensity_residual_0),
    )
    return terms, rows.weight


def _parts(table: Array, inputs: Any, points: Array, product: bool) -> tuple[Array, Array, Array]:
    arm, side, gamma, lam, low, high, factor = points
    terms, weight = block_terms(table, inputs, arm, low, high)
    level, residual, propensity_residual = side_parts(
        terms, side[:, None], gamma[:, None], lam[:, None], product
    )
    return (level + propensity_residual) * factor[:, None], residual * factor[:, None], weight


@program()
def _sums(table: Array, inputs: Any, points: Array, *, product: bool) -> Array:
    rest, residual, weight = _parts(table, inputs, points, product)
    return row_sums(rest + residual * weight)


@program()
def _scores(table: Array, inputs: Any, points: Array, *, product: bool, run: int) -> Array:
    parts = (part.astype(jnp.float32) for part in _parts(table, inputs, points, product)[:2])
    # Adding slices vectorises, which XLA's own reduction on a CPU does not.
    return tuple(sum(jnp.unstack(part.reshape(-1, run, part.shape[1]), axis=1)) for part in parts)


def _block_shape(process: Process, points: int) -> tuple[int, int]:
    """Points and rows in one call."""
    size = process.sample.size
    # A search asks for few points at a time, and on many rows the padding would be most of it.
    width, height = (16, 8192) if size > _MANY_ROWS else (128, 1024)
    if hardware.accelerated():
        height = min(rung(size, 4096), 1 << 17)
        width = min(rung(points, 512), _ACCELERATOR_VALUES // height)
    return block_size(process.table, width, points), block_size(process.table, height, size)


def _over_blocks(process: Process, points: Points, factor: Array, function: Any, use: Any) -> Any:
    """For each block of rows, `use(rows, results)`, with results in the points' flat order.

    `function` gives a tree of arrays, with a row for each point or for each run of points.
    """
    xp, size, count = namespace(process.table), process.sample.size, points.arm.size
    function, factor = (
        partial(function, product=process.product),
        xp.broadcast_to(factor, points.side.shape),
    )
    width, height = _block_shape(process, factor.size)
    # Variants share their inputs, unless so few points would leave the blocks mostly empty.
    if factor.size <= width or -count % width > count // 3:
        points, factor, count = points.flat(), factor.ravel(), factor.size
    at = points.evaluation_points
    fields = xp.broadcast_arrays(*points[:4], at.low, at.high, factor)
    packed = xp.stack(fields, -2, dtype=float).reshape(-1, len(fields), count)
    parts = [slice(start, start + width) for start in range(0, count, width)]
    variants = [
        [padded(one[:, part], len(fields), width, fill=1) for one in packed] for part in parts
    ]

    def join(*results: Array) -> Array:
        run, every = width // len(results[0]), len(packed)
        sizes = (min(width, count - part.start) // run for part in parts)
        cut = [
            [found[:kept] for found in results[k * every : (k + 1) * every]]
            for k, kept in enumerate(sizes)
        ]
        return xp.concatenate([found for variant in zip(*cut, strict=True) for found in variant])

    def one(start: int) -> Any:
        rows, results = slice(start, min(start + height, size)), []
        table = padded(process.table[:, rows], len(Table._fields), height)
        for part, own in zip(parts, variants, strict=True):
            inputs = block_inputs(process, points.arm[part], at.take(part), rows, width, height)
            results += [function(table, inputs, variant) for variant in own]
        return use(rows, jax.tree.map(join, *results))

    return parallel(one, range(0, size, height), size * factor.size > _THREADED_VALUES)


def points_at_once(process: Process) -> int:
    """In a trace."""
    return max(hardware.step_values(_TRACED_VALUES) // process.sample.size, 1)


def sums(process: Process, points: Points) -> Array:
    """The estimate at each point."""

    def of(points: Points) -> Array:
        return reduce(operator.add, _over_blocks(process, points, 1.0, _sums, lambda _, own: own))

    count, shape = points.side.size, points.side.shape
    most = block_size(process.table, count, points_at_once(process))
    if count <= most:
        return of(points).reshape(shape)
    flat = points.flat()
    return in_chunks(lambda run: of(flat.take(run)), count, most, like=process.table).reshape(shape)


def influence(process: Process, points: Points, factor: Array = 1.0, length: int = 1) -> Array:
    """Each group's share in the estimate's error, [..., statistics, groups], in float32.

    A statistic is one point, or the sum over `length` points (whole runs) times `factor`.
    """
    xp, errors = namespace(process.table), process.errors
    run, design, group = min(length, RUN), errors.design, errors.design.group

    def by_group(rows: slice, found: tuple[Array, Array]) -> tuple[Any, Array, Array]:
        size = rows.stop - rows.start
        rest, residual = (part[:, :size] for part in found)
        if length > run:
            rest, residual = (
                part.reshape(-1, length // run, size).sum(1) for part in (rest, residual)
            )
        fitted = (
            matmul(residual, errors.of_residuals[:, rows].T),
            matmul(rest, errors.of_rest[:, rows].T),
        )
        total = rest + residual * errors.weight[rows]
        placed = (rows, total) if group is None else group_sums(group[rows], total, design.groups)
        return *placed, xp.concatenate(fitted, 1)

    arm = xp.broadcast_to(points.arm, points.side.shape)[..., ::length]
    shape, fitted = (arm.size, errors.loadings.shape[2]), np.zeros(1)
    # Groups that are scattered are added to faster when each is one stretch of memory.
    total = xp.zeros(shape, np.float32) if group is None else xp.zeros(shape[::-1], np.float32).T
    blocks = _over_blocks(process, points, factor, partial(_scores, run=run), by_group)
    for where, part, moments in blocks:
        total, fitted = add_at(total, (slice(None), where), part), fitted + moments
    by_arm = xp.concatenate([fitted * (arm.reshape(-1, 1) == a) for a in (0, 1)], 1).astype(
        np.float32
    )
    found = design.within_strata(total - matmul(by_arm, errors.loadings.reshape(-1, shape[1])))
    return found.reshape(*arm.shape, -1)
