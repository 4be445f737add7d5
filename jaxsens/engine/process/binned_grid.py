"""The score's sums over a grid of (Γ, Λ), by the binned kernel on blocks of fixed sizes."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import hardware
from jaxsens_kernels.binned import bin_sums, evenly_spaced, make_knots, read_bins
from jaxsens_kernels.blocks import split
from jaxsens_kernels.score import Terms

from ...runtime.arrays import Array, add_at, argsort, known, namespace
from ...runtime.blocks import block_size, in_chunks, padded, rung
from ...runtime.control import each, maybe, varying
from ...runtime.programs import program
from ...runtime.threads import parallel
from .evaluate import block_inputs, block_terms, many_rows, sums
from .evaluation_points import EvaluationPoints, Points
from .rows import Process, Table

GAMMAS, _LEAST_LAMS = 26, 64  # In one call.
_MANY_LAMS, _FEW_GAMMAS = 128, 8  # Past so many Λ, only so few Γ keep the bins in cache.
_FEW_PAIRS = 36  # For each call; fewer are quicker one by one, or too few to repay compiling.


@program("hot and wide")
def _binned(
    table: Array,
    inputs: Any,
    lists: Array,
    factor: Array,
    grid: Any,
    steps: Array,
    *,
    step: int,
    even: bool,
) -> Array:
    """[Λ, lists, side, Γ] sums over the first `steps` × `step` rows.

    With a `factor` for each, the lists share one histogram, and give one sum.
    """
    gammas, knots = grid[0], make_knots(grid[1], even)
    terms, weight = block_terms(table, inputs, *lists)
    # Worked out in the loop, these would be fused with its slices, and not vectorise.
    terms = terms._replace(residual=terms.residual * weight)
    if factor is not None:
        terms = Terms(*terms[:2], *(part * factor[:, None] for part in terms[2:]))

    def gather(number: Array, so_far: Any) -> Any:
        cut = partial(
            jax.lax.dynamic_slice_in_dim, start_index=number * step, slice_size=step, axis=-1
        )
        some = jax.tree.map(cut, terms)
        if factor is not None:
            some = jax.tree.map(lambda part: part.reshape(1, -1), some)
        return bin_sums(some, so_far, gammas, knots)

    zero = varying(jax.tree.map(jnp.zeros_like, jax.eval_shape(gather, steps, {})))
    return read_bins(jax.lax.fori_loop(0, steps, gather, zero), gammas, knots)


def continued(values: Array, size: int) -> Array:
    """A grid's axis, padded. An evenly spaced one is quicker to bin, so its steps carry on."""
    xp, spare = namespace(values), np.arange(values.size, size)
    return xp.concatenate([values, values.min() + xp.ptp(values) / max(values.size - 1, 1) * spare])


def gammas_at_once(lams: Array) -> int:
    """In one call, where each point has its own histogram."""
    return _FEW_GAMMAS if lams.size > _MANY_LAMS and not hardware.accelerated() else GAMMAS


def _binned_sums(
    process: Process, arm: Array, at: EvaluationPoints, factor: Array, gammas: Array, lams: Array
) -> Array:
    """[points, side, Γ, Λ]; or given a `factor` for each, [1, ...] with their weighted sum."""
    xp, like, size = namespace(process.table), process.table, process.sample.size
    width, height, step = 16, 8192 if many_rows(process) else 2048, 64
    if hardware.accelerated():
        width = min(rung(arm.size, 64), 512)
        height = step = min(block_size(like, rung(size, 4096), size), 1 << 17)
    width, height = block_size(like, width, arm.size), block_size(like, height, size + -size % step)
    order = argsort(lams)
    every_lam = continued(lams[order], block_size(like, rung(lams.size, _LEAST_LAMS), lams.size))
    even = bool(known(evenly_spaced(every_lam), False))
    most = block_size(like, gammas_at_once(lams) if factor is None else GAMMAS, gammas.size)
    some_gammas = xp.pad(gammas, (0, -gammas.size % most), "edge").reshape(-1, most)

    def one(task: tuple[slice, slice]) -> list[Array]:
        part, rows = task
        own, steps = at.take(part), np.int32(-(-(min(rows.stop, size) - rows.start) // step))
        table = padded(process.table[:, rows], len(Table._fields), height)
        inputs = block_inputs(process, arm[part], own, rows, width, height)
        lists = padded(xp.stack([arm[part], own.low, own.high], dtype=float), 3, width)
        fixed = table, inputs, lists, None if factor is None else padded(factor[part], width)
        return [
            _binned(*fixed, (g, every_lam), steps, step=step, even=even)[
                : lams.size, : own.place.size
            ]
            for g in some_gammas
        ]

    tasks = [
        (slice(first, first + width), slice(start, start + height))
        for first in range(0, arm.size, width)
        for start in range(0, size, height)
    ]
    # The points lie together in memory, as curves need them to.
    total = xp.zeros((2, some_gammas.size, lams.size, arm.size if factor is None else 1))
    for (part, _), parts in zip(tasks, parallel(one, tasks), strict=True):
        for k, found in enumerate(parts):
            own = slice(k * most, (k + 1) * most), slice(None), part if factor is None else slice(1)
            total = add_at(total, (slice(None), *own), found.transpose(2, 3, 0, 1))
    if maybe((xp.diff(order) < 0).any()):
        total = total[:, :, argsort(order)]
    return xp.moveaxis(total[:, : gammas.size], 3, 0)


def lists_at_once(process: Process, gammas: Array, lams: Array) -> int:
    """How many evaluation points a trace sums over the grid in one step."""
    if not hardware.accelerated():
        return 16
    return max(
        hardware.step_values(0) // (gammas.size * max(process.sample.size, 8 * lams.size)), 1
    )


def worth_binning(process: Process, gammas: Array, lams: Array) -> bool:
    return not process.product and gammas.size * lams.size > _FEW_PAIRS * -(-gammas.size // GAMMAS)


def grid_sums(
    process: Process, arm: Array, at: EvaluationPoints, gammas: Array, lams: Array
) -> Array:
    """[points, side, Γ, Λ], for each point in its own `arm`."""
    xp, shape = namespace(process.table), (arm.size, 2, gammas.size, lams.size)
    arm, gammas, lams = xp.asarray(arm), xp.asarray(gammas, float), xp.asarray(lams, float)
    if not worth_binning(process, gammas, lams):
        side, g, k, _ = np.indices((*shape[1:], arm.size)).reshape(4, math.prod(shape[1:]), -1)
        return sums(process, Points(arm, side, gammas[g], lams[k], at)).T.reshape(shape)

    def some(run: Any) -> Array:
        return _binned_sums(process, arm[run], at.take(run), None, gammas, lams)

    most = block_size(process.table, arm.size, lists_at_once(process, gammas, lams))
    return in_chunks(some, arm.size, most, like=process.table)


def grid_curves(process: Process, at: EvaluationPoints, gammas: Array, lams: Array) -> Array:
    """Both arms at every point, [arm, side, P, points]."""
    arm, point = np.indices((2, at.place.size)).reshape(2, -1)
    found = grid_sums(process, arm, at.take(point), gammas, lams).reshape(2, at.place.size, 2, -1)
    return namespace(found).moveaxis(found, 1, 3)


def grid_totals(
    process: Process, at: EvaluationPoints, weight: Array, gammas: Array, lams: Array
) -> Array:
    """The weighted sum of `grid_curves` over the points, [arm, side, P], without holding them."""
    xp, count = namespace(process.table), weight.size
    gammas, lams, weight = (xp.asarray(v, float) for v in (gammas, lams, weight))
    most = block_size(process.table, count, lists_at_once(process, gammas, lams))
    runs, length = split(count, most)
    place = np.arange(runs * length).reshape(runs, length)

    def one(own: tuple[Array, Array]) -> Array:
        arm, point = own[0], own[1].clip(max=count - 1)
        factor = weight[point] * (own[1] < count)
        return _binned_sums(process, 0 * point + arm, at.take(point), factor, gammas, lams)

    tasks = xp.repeat(xp.arange(2), runs), xp.tile(place, (2, 1))
    if runs == 1 and hardware.accelerated():  # A loop would wait between the arms.
        found = xp.stack([one(own) for own in zip(*tasks, strict=True)])
    else:
        found = each(one, tasks, batched=False)
    return found.reshape(2, runs, 2, -1).sum(1)
