"""The default band: studentized, one-sided, and only where a quantile can be.

If ψ(q) ≥ τ at the true quantile q, then the estimate there is at least τ − t·se, where t
is that point's standardised shortfall. So q is no less than the first threshold at which
the curve reaches τ − t·se, and likewise from above. An effect's limit needs one such
statement in each arm. We bound √(t₁² + t₀²) and take the worst split between the arms.
No density enters, so this holds at atoms.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxsens_kernels.bands import reached
from jaxsens_kernels.blocks import map_chunks
from jaxsens_kernels.envelopes import tilt_limits
from jaxsens_kernels.multiplier import Columns, all_thresholds, column_influence, draw_errors
from jaxsens_kernels.supremum import HELD_VALUES

from .draws import Draws
from .process import Estimate, Process, Query, estimate, hull, least_difference, small_sample

# The statements that a statistic can cover: the hull from outside, from both sides, and
# each arm's two quantile bounds from both sides.
OUTER, BOTH, ARMS = range(3)

_FLOOR_ROWS = 2.0
_TAIL_ROWS = 3.0
_NO_NOISE = 1e-9


def _row_step(process: Process, level: Array, gamma: Array, lam: Array) -> Array:
    """How far one typical row moves an envelope that stands at `level` [arm, side, ., P]."""
    height = jnp.where(jnp.arange(2)[:, None, None] == 0, level, 1 - level)
    low, high = tilt_limits(process.propensity[:, None, None, None], gamma)
    steep = height > 1 / (lam + 1)
    inner = jnp.where(steep, 1 - (1 - height) / lam, height * lam)
    slope = jnp.where(steep, lam, 1 / lam) * jnp.where(inner > low * gamma / (gamma + 1), high, low)
    return process.grain[:, None, None, None] * slope


def _brackets(index: Array, count: int) -> Array:
    """The thresholds on either side of each crossing, [arm, side, 2T, P]."""
    return jnp.clip(jnp.concatenate([index - 1, index], axis=2), 0, count - 1)


def _over_brackets(values: Array) -> Array:
    return jnp.maximum(*jnp.split(values, 2, axis=2))


def _statistics(down: Array, up: Array) -> Array:
    """[P, statement, ...] from [arm, side, T, P, ...] standardised errors in each direction."""

    def ends(a: Array, b: Array) -> Array:
        return jnp.maximum(a[1, 1] ** 2 + b[0, 0] ** 2, b[1, 0] ** 2 + a[0, 1] ** 2).max(0)

    outer = jnp.sqrt(ends(down, up))
    both = jnp.maximum(outer, jnp.sqrt(ends(up, down)))
    return jnp.stack([outer, both, jnp.maximum(down, up).max((0, 1, 2))], axis=1)


def _standardise(errors: Array, se: Array) -> Array:
    return errors * jnp.where(se > _NO_NOISE, 1 / se, 0)[:, None]


@partial(jax.jit, static_argnames=("draws", "product"))
def _multiply(
    key: Array, process: Process, fitted: Estimate, query: Query, draws: int, product: bool
) -> tuple[Array, Array]:
    cuts, (gamma, lam) = process.grid.thresholds, query.pairs()
    points = 2 * query.taus.size

    def some_pairs(pair: Array) -> tuple[Array, Array]:
        index = _brackets(fitted.index[..., pair], cuts.size)
        centre = jnp.take_along_axis(fitted.curves[..., pair], index, axis=2)
        at = jnp.tile(gamma[pair], points), jnp.tile(lam[pair], points)
        columns = Columns(index.reshape(2, 2, -1), *at, centre.reshape(2, 2, -1))
        values = partial(column_influence, thresholds=cuts, columns=columns, product=product)
        errors, se = draw_errors(key, process.samples, values, index.size, draws)
        z = _standardise(errors, se).reshape(*index.shape, draws)
        down, up = (_over_brackets(jnp.maximum(sign * z, 0)) for sign in (-1, 1))
        return jnp.moveaxis(_over_brackets(se.reshape(index.shape)), -1, 0), _statistics(down, up)

    most = HELD_VALUES // (4 * points * max(draws, 1024))
    se, statistics = map_chunks(some_pairs, gamma.size, most)
    # With almost no rows beyond a threshold, the residuals understate the variance.
    floor = _FLOOR_ROWS * _row_step(process, query.taus[:, None], gamma, lam)
    return jnp.maximum(jnp.moveaxis(se, 0, -1), floor + _NO_NOISE), statistics


def _deviation(
    drawn: Process, scale: float, product: bool, query: Query, fitted: Estimate, se: Array
) -> Array:
    index = _brackets(fitted.index, fitted.curves.shape[2])
    change = jnp.take_along_axis(estimate(drawn, query, product).curves - fitted.curves, index, 2)
    # Sizes, not signs: a small refit's own bias must not be mistaken for the estimate's.
    size = scale * _over_brackets(jnp.abs(change)) / se
    return _statistics(size, size)


def draw(
    draws: Draws, process: Process, fitted: Estimate, query: Query, product: bool
) -> tuple[Array, Array]:
    """Standard errors [arm, side, T, P], and draws of the statistics [P, statement, draws]."""
    if draws.scheme is None:
        return _multiply(draws.key, process, fitted, query, draws.count, product)
    se, _ = _multiply(draws.key, process, fitted, query, 0, product)
    return se, draws.refit(_deviation, product, query, fitted, se)


def _multiple(process: Process, query: Query, critical: Array) -> Array:
    # Draws are all zero where no row varies; the floor must still count.
    return small_sample(jnp.maximum(critical, ndtri(1 - query.alpha / 2)), process.freedom)


def _cautious(curves: Array) -> tuple[Array, Array]:
    """Monotone curves over the grid's places, that cross a level first and last."""
    padded = jnp.pad(curves, ((0, 0), (0, 0), (1, 0), (0, 0)))
    return jax.lax.cummax(padded, 2), jax.lax.cummin(padded, 2, reverse=True)


@partial(jax.jit, static_argnames="inward")
def effect_limits(
    process: Process,
    fitted: Estimate,
    query: Query,
    se: Array,
    critical: Array,
    inward: bool = False,
) -> Array:
    """Limits outside the hull's two ends, or inside them: [lower or upper, T, P]."""
    grid, radius = process.grid, _multiple(process, query, critical)
    early, late = _cautious(fitted.curves)

    def least(tau: Array, radius: Array, first: Array, second: Array, se: Array) -> Array:
        """The least difference between the first curve's quantile and the second's."""
        spent = jnp.append(jnp.maximum(reached(tau, first) - first, 0) / se[0], 0)
        left = jnp.sqrt(jnp.maximum(radius**2 - spent**2, 0))
        place = jnp.searchsorted(second, reached(tau, second) + left * se[1])
        values = least_difference(grid.floor, grid.ceiling[place])
        return jnp.where(spent <= radius, values, jnp.inf).min()

    # Rows: the hull's lower end, then its upper end. The arm that moves down comes first.
    down, up = ([1, 0], [1, 1]), ([0, 1], [0, 0])
    if inward:
        down, up = up, down

    def some_pairs(pair: Array) -> Array:
        first, second = (
            c[..., pair][tuple(map(jnp.array, at))] for c, at in ((early, down), (late, up))
        )
        errors = jnp.stack([se[..., pair][tuple(map(jnp.array, at))] for at in (down, up)], -1)
        by_tau = jax.vmap(least, (0, None, None, None, 0))
        by_end = jax.vmap(by_tau, (None, None, 0, 0, 0))
        return jax.vmap(by_end, (None, 0, 2, 2, 2))(query.taus, radius[pair], first, second, errors)

    most = (1 << 19) // (query.taus.size * grid.floor.size)
    lowest = jnp.moveaxis(map_chunks(some_pairs, radius.size, most), 0, -1)
    lower, upper = hull(fitted)
    if inward:
        return jnp.stack([jnp.maximum(-lowest[0], lower), jnp.minimum(lowest[1], upper)])
    return jnp.stack([jnp.minimum(lowest[0], lower), jnp.maximum(-lowest[1], upper)]) + 0.0


@jax.jit
def quantile_limits(
    process: Process, fitted: Estimate, query: Query, se: Array, critical: Array
) -> tuple[Array, Array]:
    """Low and high limits on each quantile bound, [arm, side, T, P]."""
    early, late = _cautious(fitted.curves)
    tau, width = reached(query.taus[:, None], early), _multiple(process, query, critical) * se

    def place(curves: Array, level: Array) -> Array:
        return (curves[:, :, None] < level[..., None, :]).sum(3)

    low, high = place(early, tau - width), place(late, tau + width)
    return process.grid.floor[low], process.grid.ceiling[high]


@partial(jax.jit, static_argnames=("draws", "product"))
def _multiply_curves(
    key: Array, process: Process, fitted: Estimate, query: Query, draws: int, product: bool
) -> tuple[Array, Array]:
    cuts, (gamma, lam) = process.grid.thresholds, query.pairs()

    def some_pairs(pair: Array) -> tuple[Array, Array]:
        columns = all_thresholds(fitted.curves[..., pair], gamma[pair], lam[pair])
        values = partial(column_influence, thresholds=cuts, columns=columns, product=product)
        errors, se = draw_errors(key, process.samples, values, columns.index.size, draws)
        z = _standardise(errors, se).reshape(2, 2, cuts.size, pair.size, draws)
        outward = jnp.maximum(z[:, 0], -z[:, 1]).max((0, 1))
        return jnp.moveaxis(se.reshape(z.shape[:-1]), -1, 0), outward

    most = HELD_VALUES // (4 * cuts.size * max(draws, 1024))
    se, statistics = map_chunks(some_pairs, gamma.size, most)
    tail = _TAIL_ROWS * _row_step(process, jnp.clip(fitted.curves, 0, 1), gamma, lam)
    return jnp.hypot(jnp.moveaxis(se, 0, -1), tail) + _NO_NOISE, statistics


def _curve_deviation(
    drawn: Process, scale: float, product: bool, query: Query, curves: Array, se: Array
) -> Array:
    return (scale * jnp.abs(estimate(drawn, query, product).curves - curves) / se).max((0, 1, 2))


def draw_curves(
    draws: Draws, process: Process, fitted: Estimate, query: Query, product: bool
) -> tuple[Array, Array]:
    """As `draw`, for the whole curves: standard errors [arm, side, Y, P] and [P, draws]."""
    if draws.scheme is None:
        return _multiply_curves(draws.key, process, fitted, query, draws.count, product)
    se, _ = _multiply_curves(draws.key, process, fitted, query, 0, product)
    return se, draws.refit(_curve_deviation, product, query, fitted.curves, se)


@jax.jit
def half_width(process: Process, query: Query, se: Array, critical: Array) -> Array:
    """The band's distance from the curves."""
    return _multiple(process, query, critical) * se
