"""Quantile influence functions. They assume a positive density, so they fail at atoms."""

import jax.numpy as jnp
from jax import Array

from jaxsens_kernels.bands import quantile_index
from jaxsens_kernels.blocks import map_chunks
from jaxsens_kernels.multiplier import Columns, column_influence, draw_errors
from jaxsens_kernels.score import Rows
from jaxsens_kernels.supremum import HELD_VALUES

from ..runtime.compiling import compiled
from .process import Estimate, Process, Query, hull


def window(process: Process, taus: Array) -> Array:
    """Half the range of levels in a finite difference; it shrinks as n^(-1/3)."""
    rate = 0.5 * jnp.maximum(process.freedom, 1) ** (-1 / 3)
    return jnp.minimum(
        jnp.maximum(rate, 2 / process.grid.thresholds.size), 0.9 * jnp.minimum(taus, 1 - taus)
    )


def local_shape(process: Process, fitted: Estimate, taus: Array) -> tuple[Array, Array]:
    """Around each quantile bound, one over the density and the largest atom: [arm, side, T, P]."""
    grid, step = process.grid, window(process, taus)
    last = grid.thresholds.size - 1
    above, below = (
        jnp.minimum(quantile_index(fitted.curves, taus + s, 2), last) for s in (step, -step)
    )
    place = jnp.arange(last + 1)
    near = (below[..., None] <= place) & (place <= above[..., None])
    sparsity = (grid.thresholds[above] - grid.thresholds[below]) / (2 * step[:, None])
    return sparsity, jnp.where(near, grid.atom[:-1], 0).max(-1)


@compiled("draws", "product", profile="large")
def draw(
    key: Array, process: Process, fitted: Estimate, query: Query, draws: int, product: bool
) -> tuple[Array, Array, Array]:
    """Standard errors of the hull's ends [2, T, P], and [P, draws] of two largest errors.

    The first is over both ends, in standard errors; the second is of κ, in outcome units.
    """
    cuts, (gamma, lam), taus = process.grid.thresholds, query.pairs(), query.taus
    sparsity = local_shape(process, fitted, taus)[0]
    lower, upper = hull(fitted)
    upper_binds = upper - query.null < query.null - lower

    def some_pairs(pair: Array) -> tuple[Array, Array, Array]:
        index = jnp.minimum(fitted.crossing[..., pair], cuts.size - 1)
        centre = jnp.take_along_axis(fitted.curves[..., pair], index, axis=2)
        at = jnp.tile(gamma[pair], taus.size), jnp.tile(lam[pair], taus.size)
        columns = Columns(index.reshape(2, 2, -1), *at, centre.reshape(2, 2, -1))

        def values(rows: Rows) -> Array:
            q = -column_influence(rows, cuts, columns, product) * sparsity[..., pair].reshape(
                2, 2, -1, 1
            )
            return q[1, ::-1] - q[0]

        errors, se, _ = draw_errors(key, process.samples, values, index.size // 2, draws)
        shape = (2, taus.size, pair.size)
        errors, se = jnp.abs(errors).reshape(*shape, draws), se.reshape(shape)
        scaled = errors / jnp.where(se > 0, se, 1)[..., None]
        binding = jnp.where(upper_binds[:, pair, None], errors[1], errors[0])
        return jnp.moveaxis(se, -1, 0), scaled.max((0, 1)), binding.max(0)

    most = HELD_VALUES // (4 * taus.size * max(draws, 1024))
    se, scaled, binding = map_chunks(some_pairs, gamma.size, most)
    return jnp.moveaxis(se, 0, -1), scaled, binding
