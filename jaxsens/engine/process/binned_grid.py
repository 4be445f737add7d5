"""The score's sums over a grid of (Γ, Λ), by the binned kernel on blocks of fixed sizes."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import hardware
from jaxsens_kernels.grid import make_summer

from ...runtime.arrays import Array, add_at, namespace
from ...runtime.blocks import block_size, in_chunks, padded, rung
from ...runtime.control import varying
from ...runtime.programs import program
from ...runtime.threads import parallel
from .evaluate import block_inputs, block_terms, sums
from .evaluation_points import EvaluationPoints, Points
from .rows import Process, Table

GAMMAS, _LEAST_LAMS = 26, 64  # In one call.
_FEW_PAIRS = 36  # For each call; fewer are quicker one by one, or too few to repay compiling.


@program("hot")
def _binned(
    table: Array, inputs: Any, lists: Array, grid: Any, steps: Array, *, step: int
) -> Array:
    """[lists, side, Γ, Λ] sums over the first `steps` × `step` rows."""
    summer = make_summer(grid[0], grid[1], False, "binned")

    terms, weight = block_terms(table, inputs, *lists)
    # Worked out in the loop, these would be fused with its slices, and not vectorise.
    terms = terms._replace(residual=terms.residual * weight)

    def gather(number: Array) -> Any:
        cut = partial(
            jax.lax.dynamic_slice_in_dim, start_index=number * step, slice_size=step, axis=-1
        )
        return summer.gather(jax.tree.map(cut, terms))

    zero = varying(jax.tree.map(jnp.zeros_like, jax.eval_shape(gather, steps)))
    return summer.finish(
        jax.lax.fori_loop(0, steps, lambda k, s: jax.tree.map(jnp.add, s, gather(k)), zero)
    )


def continued(values: Array, size: int) -> Array:
    """A grid's axis, padded. An evenly spaced one is quicker to bin, so its steps carry on."""
    xp, spare = namespace(values), np.arange(1, size - values.size + 1)
    return xp.concatenate([values, values.max() + xp.ptp(values) / max(values.size - 1, 1) * spare])


def _binned_sums(
    process: Process, arm: Array, at: EvaluationPoints, gammas: Array, lams: Array
) -> Array:
    xp, like, size = namespace(process.table), process.table, process.sample.size
    width, height, step = 16, 8192, 256
    if hardware.accelerated():
        width = min(rung(arm.size, 64), 512)
        height = step = min(block_size(like, rung(size, 4096), size), 1 << 17)
    width, height = block_size(like, width, arm.size), block_size(like, height, size + -size % step)
    every_lam = continued(lams, block_size(like, rung(lams.size, _LEAST_LAMS), lams.size))
    most = block_size(like, GAMMAS, gammas.size)
    some_gammas = xp.pad(gammas, (0, -gammas.size % most), "edge").reshape(-1, most)

    def one(task: tuple[slice, slice]) -> Array:
        part, rows = task
        own, steps = at.take(part), np.int32(-(-(min(rows.stop, size) - rows.start) // step))
        table = padded(process.table[:, rows], len(Table._fields), height)
        inputs = block_inputs(process, arm[part], own, rows, width, height)
        lists = padded(xp.stack([arm[part], own.low, own.high], dtype=float), 3, width)
        found = [
            _binned(table, inputs, lists, (g, every_lam), steps, step=step) for g in some_gammas
        ]
        return xp.concatenate(found, 2)[: own.place.size, :, : gammas.size, : lams.size]

    tasks = [
        (slice(first, first + width), slice(start, start + height))
        for first in range(0, arm.size, width)
        for start in range(0, size, height)
    ]
    total = xp.zeros((arm.size, 2, gammas.size, lams.size))
    for (part, _), found in zip(tasks, parallel(one, tasks), strict=True):
        total = add_at(total, part, found)
    return total


def lists_at_once(process: Process, gammas: Array, lams: Array) -> int:
    """How many evaluation points a trace sums over the grid in one step."""
    if not hardware.accelerated():
        return 16
    return max(
        hardware.step_values(0) // (gammas.size * max(process.sample.size, 8 * lams.size)), 1
    )


def grid_sums(
    process: Process, arm: Array, at: EvaluationPoints, gammas: Array, lams: Array
) -> Array:
    """[points, side, Γ, Λ], for each point in its own `arm`."""
    xp, shape = namespace(process.table), (arm.size, 2, gammas.size, lams.size)
    arm, gammas, lams = xp.asarray(arm), xp.asarray(gammas, float), xp.asarray(lams, float)
    if process.product or gammas.size * lams.size <= _FEW_PAIRS * -(-gammas.size // GAMMAS):
        side, g, k, _ = np.indices((*shape[1:], arm.size)).reshape(4, math.prod(shape[1:]), -1)
        return sums(process, Points(arm, side, gammas[g], lams[k], at)).T.reshape(shape)

    def some(run: Any) -> Array:
        return _binned_sums(process, arm[run], at.take(run), gammas, lams)

    most = block_size(process.table, arm.size, lists_at_once(process, gammas, lams))
    return in_chunks(some, arm.size, most, like=process.table)


def grid_curves(process: Process, at: EvaluationPoints, gammas: Array, lams: Array) -> Array:
    """Both arms at every point, [arm, side, P, points]."""
    arm, point = np.indices((2, at.place.size)).reshape(2, -1)
    found = grid_sums(process, arm, at.take(point), gammas, lams).reshape(2, at.place.size, 2, -1)
    return namespace(found).moveaxis(found, 1, 3)
