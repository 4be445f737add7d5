"""A shortcut for `cells` without cross-fitting, where a sample is just a table of counts.

There the corrections sum to zero in each cell, so the estimate is a plug-in over the
cells. Its curves are monotone, and bisection finds a quantile in log Y steps.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsens_kernels import subsample_indices
from jaxsens_kernels.bands import reached
from jaxsens_kernels.envelopes import nested_tangent
from jaxsens_kernels.score import Rows

from ...data.sample import Sample
from ...data.thresholds import Grid
from ...engine.limits.resample import Scheme
from ...engine.process.curves import Query, effect_range, margin
from ...nuisance.learners.cells import cell_cdfs, cell_shares


def row_slots(sample: Sample, grid: Grid) -> tuple[Array, Array]:
    """Each source row's place in a flat [cell, arm, Y + 1] table, and each target row's cell."""
    n, places = sample.n_source, grid.thresholds.size + 1
    rank = jnp.searchsorted(grid.thresholds, sample.outcome[:n])
    return (sample.cell[:n] * 2 + sample.treatment[:n]) * places + rank, sample.cell[n:]


def redraw(key: Array, slots: tuple[Array, Array], scheme: Scheme) -> tuple[Array, Array]:
    """The slots of one resample: the same rows as `resample.resample` takes."""

    def rows(number: int) -> Array:
        own, count = jax.random.fold_in(key, number), slots[number].size
        if scheme.units:
            return subsample_indices(own, count, scheme.units[number])
        return jax.random.randint(own, (count,), 0, count, jnp.int32)

    return slots[0][rows(0)], slots[1][rows(1)]


def tabulate(slots: tuple[Array, Array], cells: int, grid: Grid, min_propensity: float) -> Rows:
    """One row for each cell, weighted by its share of the target."""
    dtype, shape = grid.thresholds.dtype, (cells, 2, grid.thresholds.size + 1)
    counts = jnp.zeros(cells * 2 * shape[2], dtype).at[slots[0]].add(1).reshape(shape)
    e = jnp.clip(cell_shares(counts.sum(-1)), min_propensity, 1 - min_propensity)
    level = jnp.zeros(cells, dtype).at[slots[1]].add(1) / slots[1].size
    return Rows(cell_cdfs(counts).swapaxes(0, 1), jnp.stack([1 - e, e]), level=level)


def curves(rows: Rows, gamma: Array, lam: Array) -> Array:
    """The envelopes at one pair, [arm, side, Y]."""
    assert rows.level is not None
    p = jnp.stack([rows.cdf, 1 - rows.cdf], 1)
    lower = nested_tangent(p, rows.propensity[:, None, :, None], gamma, lam).value
    total = (lower * rows.level[:, None]).sum(2)
    return jnp.stack([total[:, 0], 1 - total[:, 1]], 1)


def kappa(rows: Rows, grid: Grid, query: Query) -> Array:
    """κ at the query's first τ, over its pairs."""
    level, (gamma, lam), count = rows.level, query.pairs, grid.thresholds.size
    assert level is not None
    steps = count.bit_length()
    # Past the last threshold the CDF is 1, so a search never needs a range check.
    cdf = jnp.pad(rows.cdf, ((0, 0), (0, 0), (0, (1 << steps) - count)), constant_values=1)
    tables = jnp.stack([cdf, 1 - cdf], 1).ravel()
    start = jnp.arange(4, dtype=jnp.int32).reshape(2, 2, 1) * (level.size << steps)
    tau, upper = reached(query.taus[0], cdf), jnp.arange(2)[:, None] == 1

    def halve(step: Array, below: Array) -> Array:
        trial = below + (1 << (steps - 1 - step)).astype(below.dtype)
        total = jnp.zeros(())
        for cell in range(level.size):
            place = start + (cell << steps) + trial - 1
            p = tables.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)
            e = rows.propensity[:, cell, None, None]
            total += level[cell] * nested_tangent(p, e, gamma, lam).value
        return jnp.where(jnp.where(upper, 1 - total, total) < tau, trial, below)

    index = jax.lax.fori_loop(0, steps, halve, jnp.zeros((2, 2, gamma.size), jnp.int32))
    quantiles = grid.ceiling[index + 1]
    return margin(effect_range(quantiles, quantiles), query.null)
