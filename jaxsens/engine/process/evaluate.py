"""The score on the device: its sums at some points, and its errors by group.

Rows and points go in blocks of fixed sizes, so the same few programs serve every data set.
"""

import operator
from collections.abc import Iterable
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


def share_below(outcome: Array, low: Array, high: Array) -> Array:
    """1{Y ≤ y}, averaged exactly over stretches of y, so that no tail is cut short."""
    xp, room, width = namespace(outcome, low), high - outcome, high - low
    return xp.where(room >= width, 1, xp.maximum(room, 0) * (1 / xp.where(width > 0, width, 1)))


def block_terms(
    table: Array, inputs: Any, arm: Array, low: Array, high: Array
) -> tuple[Terms, Array]:
    """The score's terms [points, rows] with bare residuals, and the weights on those."""
    rows, (p, below), treated = Table(*table), inputs, arm[:, None] == 1
    if below is None:
        below = share_below(rows.outcome, low[:, None], high[:, None])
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
    arm, side, gamma, lam, low, high = points
    terms, weight = block_terms(table, inputs, arm, low, high)
    level, residual, propensity_residual = side_parts(
        terms, side[:, None], gamma[:, None], lam[:, None], product
    )
    return level + propensity_residual, residual, weight


@program("large and wide")
def _sums(table: Array, inputs: Any, points: Array, *, product: bool) -> Array:
    rest, residual, weight = _parts(table, inputs, points, product)
    # Reading the CDFs last stops XLA from writing over them, in a loop that would not vectorise.
    return row_sums(rest + residual * weight) + 0 * inputs[0][:, 0]


@program("large and wide")
def _scores(table: Array, inputs: Any, points: Array, *, product: bool) -> Array:
    return tuple(part.astype(jnp.float32) for part in _parts(table, inputs, points, product)[:2])


def many_rows(process: Process) -> bool:
    return process.sample.size > _MANY_ROWS


def _block_shape(process: Process, points: int) -> tuple[int, int]:
    """Points and rows in one call."""
    size = process.sample.size
    # A search asks for few points at a time, and on many rows the padding would be most of it.
    width, height = (16, 8192) if many_rows(process) else (128, 1024)
    if hardware.accelerated():
        height = min(rung(size, 4096), 1 << 17)
        width = min(rung(points, 512), _ACCELERATOR_VALUES // height)
    return block_size(process.table, width, points), block_size(process.table, height, size)


def _over_blocks(process: Process, points: Points, function: Any, use: Any) -> Any:
    """For each block of rows, `use(rows, results)`, with results in the points' flat order.

    `function` gives a tree of arrays, with a row for each point.
    """
    xp, size, count = namespace(process.table), process.sample.size, points.arm.size
    function, total = partial(function, product=process.product), points.side.size
    width, height = _block_shape(process, total)
    # Variants share their inputs, unless so few points would leave the blocks mostly empty.
    if total <= width or -count % width > count // 3:
        points, count = points.flat(), total
    at = points.evaluation_points
    fields = xp.broadcast_arrays(*points[:4], at.low, at.high)
    packed = xp.stack(fields, -2, dtype=float).reshape(-1, len(fields), count)
    parts = [slice(start, start + width) for start in range(0, count, width)]
    variants = [
        [padded(one[:, part], len(fields), width, fill=1) for one in packed] for part in parts
    ]

    def join(*results: Array) -> Array:
        every = len(packed)
        cut = [
            [found[: count - part.start] for found in results[k * every : (k + 1) * every]]
            for k, part in enumerate(parts)
        ]
        whole = [found for variant in zip(*cut, strict=True) for found in variant]
        return xp.concatenate(whole) if len(whole) > 1 else whole[0]

    def one(start: int) -> Any:
        rows, results = slice(start, min(start + height, size)), []
        table = padded(process.table[:, rows], len(Table._fields), height)
        for part, own in zip(parts, variants, strict=True):
            inputs = block_inputs(process, points.arm[part], at.take(part), rows, width, height)
            results += [function(table, inputs, variant) for variant in own]
        return use(rows, jax.tree.map(join, *results))

    return parallel(one, range(0, size, height), size * total > _THREADED_VALUES)


def points_at_once(process: Process) -> int:
    """In a trace."""
    return max(hardware.step_values(_TRACED_VALUES) // process.sample.size, 1)


def sums(process: Process, points: Points) -> Array:
    """The estimate at each point."""

    def of(points: Points) -> Array:
        return reduce(operator.add, _over_blocks(process, points, _sums, lambda _, own: own))

    count, shape = points.side.size, points.side.shape
    most = block_size(process.table, count, points_at_once(process))
    if count <= most:
        return of(points).reshape(shape)
    flat = points.flat()
    return in_chunks(lambda run: of(flat.take(run)), count, most, like=process.table).reshape(shape)


def by_group(process: Process, rows: slice, scores: tuple[Array, Array]) -> tuple[Any, ...]:
    """What `group_errors` needs of a block of rows.

    `scores` are [statistics, rows] twice: the rest of the score, and its bare residual's part.
    """
    errors, design = process.errors, process.errors.design
    rest, residual = (part[:, : rows.stop - rows.start] for part in scores)
    fitted = (
        matmul(residual, errors.of_residuals[:, rows].T),
        matmul(rest, errors.of_rest[:, rows].T),
    )
    total = residual * errors.weight[rows]
    total += rest
    placed = rows, total
    if design.group is not None:
        placed = group_sums(design.group[rows], total, design.groups)
    return *placed, namespace(total).concatenate(fitted, 1)


def group_errors(process: Process, arm: Array, blocks: Iterable[tuple[Any, ...]]) -> Array:
    """[..., groups], in float32, for statistics of these arms."""
    xp, errors, design = namespace(process.table), process.errors, process.errors.design
    shape, fitted = (arm.size, errors.loadings.shape[2]), np.zeros(1)
    # Groups that are scattered are added to faster when each is one stretch of memory.
    scattered = design.group is not None
    total = xp.zeros(shape[::-1], np.float32).T if scattered else xp.zeros(shape, np.float32)
    for where, part, moments in blocks:
        total, fitted = add_at(total, (slice(None), where), part), fitted + moments
    by_arm = xp.concatenate([fitted * (arm.reshape(-1, 1) == a) for a in (0, 1)], 1)
    total -= matmul(by_arm.astype(np.float32), errors.loadings.reshape(-1, shape[1]))
    return design.within_strata(total).reshape(*arm.shape, -1)


def influence(process: Process, points: Points) -> Array:
    """Each group's share in the estimate's error at each point, [..., groups]."""
    arm = namespace(process.table).broadcast_to(points.arm, points.side.shape)
    blocks = _over_blocks(process, points, _scores, partial(by_group, process))
    return group_errors(process, arm, blocks)
