"""The score's sums over a grid of (Γ, Λ), by the binned kernel on blocks of fixed sizes."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import hardware
from jaxsens_kernels.grid import make_summer

from ...runtime.arrays import Array, padded, rung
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

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(gather, steps))
    return summer.finish(
        jax.lax.fori_loop(0, steps, lambda k, s: jax.tree.map(jnp.add, s, gather(k)), zero)
    )


def grid_sums(
    process: Process, arm: Array, evaluation_points: EvaluationPoints, gammas: Array, lams: Array
) -> Array:
    """[points, side, Γ, Λ], for each point in its own `arm`. It does not trace."""
    shape, size = (arm.size, 2, gammas.size, lams.size), process.sample.size
    if process.product or gammas.size * lams.size <= _FEW_PAIRS * -(-gammas.size // GAMMAS):
        side, g, k, _ = np.indices((*shape[1:], arm.size)).reshape(4, math.prod(shape[1:]), -1)
        return sums(process, Points(arm, side, gammas[g], lams[k], evaluation_points)).T.reshape(
            shape
        )
    width, height, step = 16, 8192, 256
    if hardware.accelerated():
        width, height, step = 64, *[min(rung(size, 4096), 1 << 17)] * 2
    # An evenly spaced grid is quicker to bin, so the padding carries its steps on.
    spare = np.arange(1, rung(lams.size, _LEAST_LAMS) - lams.size + 1)
    every_lam = np.r_[lams, lams.max() + np.ptp(lams) / max(lams.size - 1, 1) * spare]
    some_gammas = np.pad(gammas, (0, -gammas.size % GAMMAS), "edge").reshape(-1, GAMMAS)

    def one(task: tuple[slice, slice]) -> np.ndarray:
        part, rows = task
        own, steps = (
            evaluation_points.take(part),
            np.int32(-(-(min(rows.stop, size) - rows.start) // step)),
        )
        table = padded(process.table[:, rows], len(Table._fields), height)
        inputs = block_inputs(process, arm[part], own, rows, width, height)
        lists = padded(np.stack([arm[part], own.low, own.high], dtype=float), 3, width)
        found = [
            _binned(table, inputs, lists, (g, every_lam), steps, step=step) for g in some_gammas
        ]
        return np.concatenate(found, 2)[: own.place.size, :, : gammas.size, : lams.size]

    tasks = [
        (slice(first, first + width), slice(start, start + height))
        for first in range(0, arm.size, width)
        for start in range(0, size, height)
    ]
    total = np.zeros(shape)
    for (part, _), found in zip(tasks, parallel(one, tasks), strict=True):
        total[part] += found
    return total
