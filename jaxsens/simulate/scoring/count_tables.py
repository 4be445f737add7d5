"""A shortcut for resampling `cells` without cross-fitting, where a sample is a table of counts.

There the corrections sum to zero in each cell, so the estimate is a plug-in over the
cells. Its curves are monotone, and bisection finds a quantile in log Y steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsens_kernels import subsample_indices
from jaxsens_kernels.bands import reached
from jaxsens_kernels.envelopes import nested_tangent
from jaxsens_kernels.score import Rows

from ...data.sample import Sample
from ...data.thresholds import Grid
from ...engine.intervals import Found
from ...engine.limits import uniform
from ...engine.limits.bands import QuantileEffects
from ...engine.limits.critical import critical_values
from ...engine.limits.nesting import pairs_last
from ...engine.limits.resample import Scheme
from ...engine.options import Asked
from ...engine.process.curves import Query, effect_range, estimate, margin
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


def tabulate(slots: tuple[Array, Array], cells: int, grid: Grid, floors: Any) -> Rows:
    """One row for each cell, weighted by its share of the target."""
    dtype, shape = grid.thresholds.dtype, (cells, 2, grid.thresholds.size + 1)
    counts = jnp.zeros(cells * 2 * shape[2], dtype).at[slots[0]].add(1).reshape(shape)
    e = jnp.clip(cell_shares(counts.sum(-1)), floors[1], 1 - floors[0])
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


class Tables(NamedTuple):
    """The sample's table and its resamples', which stand in for refits under the paper's band."""

    grid: Grid
    own: Rows
    resampled: Rows
    scale: float

    def effects(self, asked: Asked) -> Found:
        _, process, query, _ = asked
        fitted = estimate(process, query)
        again = jax.vmap(curves, (0, None, None))(self.resampled, *query.pairs)
        largest = self.scale * jnp.abs(again - fitted.curves[:, :, 0]).max((1, 2, 3))
        width = critical_values(largest[None], query.alpha)
        interval = pairs_last(uniform.effects(process, fitted, width))
        return Found(interval, {}, QuantileEffects(interval, jnp.nan, fitted, width))

    def margins(self, query: Query) -> tuple[Array, Array, Array]:
        """κ and its band."""
        own = kappa(self.own, self.grid, query)
        again = jax.lax.map(lambda rows: kappa(rows, self.grid, query), self.resampled)
        width = critical_values(self.scale * jnp.abs(again - own).max(1)[None], query.alpha)
        return own, own - width, own + width


def of(asked: Asked) -> Tables | None:
    """For plain data, if the method allows it."""
    draws, process, _, options = asked
    refits, sample, grid = draws.refits, process.sample, process.grid
    if refits is None or refits.plan.folds > 1 or options.band != "uniform" or not process.plain:
        return None
    slots, layout = row_slots(sample, grid), (sample.cells, grid, process.weighting.floors)

    def one(number: Array) -> Rows:
        key = jax.random.split(jax.random.fold_in(draws.key, number))[0]
        return tabulate(redraw(key, slots, refits.scheme), *layout)

    resampled = jax.vmap(one)(jnp.arange(draws.count, dtype=jnp.int32))
    return Tables(grid, tabulate(slots, *layout), resampled, refits.scheme.scale(sample))
