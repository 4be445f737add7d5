"""The default band: studentized, one-sided, and only where a quantile can be.

If ψ(q) ≥ τ at the true quantile q, then the estimate there is at least τ − t·se, where t
is that point's standardised shortfall. So q is no less than the first threshold at which
the curve reaches τ − t·se, and likewise from above. An effect's limit needs one such
statement in each arm. Near an atom, the critical value c bounds √(t₁² + t₀²) and the limit
takes the worst split, which needs no density. Elsewhere only one combination w₁t₁ + w₀t₀
matters, so c bounds that and the limit takes t = c·w.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxsens_kernels.bands import reached
from jaxsens_kernels.blocks import map_chunks
from jaxsens_kernels.envelopes import tilt_limits
from jaxsens_kernels.multiplier import Columns, all_thresholds, column_influence, draw_errors
from jaxsens_kernels.supremum import HELD_VALUES

from ..runtime.compiling import compiled
from .draws import Draws
from .process import Estimate, Process, Query, estimate, hull, least_difference, small_sample
from .wald import local_shape

# The statements that a statistic can cover: the hull from outside, from both sides, and
# each arm's two quantile bounds from both sides.
OUTER, BOTH, ARMS = range(3)

_FLOOR_ROWS = 2.0
_TAIL_ROWS = 3.0
_SMALL_ATOM = 0.25  # In standard errors; smaller ties count as continuous.
_NO_NOISE = 1e-9


class Scales(NamedTuple):
    """For each quantile bound, [arm, side, T, P].

    Attributes:
        se: the standard error of the curve there.
        share: its weight w in the effect's error, where `smooth`.
        smooth: whether no atom lies near it or near its partner in the other arm.
    """

    se: Array
    share: Array
    smooth: Array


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


def _scales(se: Array, sparsity: Array, atom: Array) -> Scales:
    # A sparsity of zero means that the grid cannot resolve the density, as in a far tail.
    spread, rough = sparsity * se, (atom > _SMALL_ATOM * se) | (sparsity == 0)
    # Reversing arm and side pairs each quantile with the other one in its end of the hull.
    length = jnp.hypot(spread, spread[::-1, ::-1])
    smooth = ~(rough | rough[::-1, ::-1])
    return Scales(se, jnp.where(smooth, spread / length, 0), smooth)


def _statistics(z: Array, scales: Scales) -> Array:
    """[P, statement, draws] from standardised errors [arm, side, 2T, P, draws]."""
    down, up = (_over_brackets(jnp.maximum(sign * z, 0)) for sign in (-1, 1))
    weighted = jnp.split(z, 2, axis=2)[1] * scales.share[..., None].astype(z.dtype)
    # Each end of the hull has an upper quantile bound (side 0) and the other arm's lower one.
    line, smooth = weighted[:, 0] - weighted[::-1, 1], scales.smooth[:, 0, ..., None]
    outer = jnp.where(smooth, line, jnp.sqrt(up[:, 0] ** 2 + down[::-1, 1] ** 2)).max((0, 1))
    inner = jnp.where(smooth, -line, jnp.sqrt(down[:, 0] ** 2 + up[::-1, 1] ** 2)).max((0, 1))
    return jnp.stack([outer, jnp.maximum(outer, inner), jnp.maximum(down, up).max((0, 1, 2))], 1)


def _standardise(errors: Array, se: Array) -> Array:
    return errors * jnp.where(se > _NO_NOISE, 1 / se, 0)[:, None]


@compiled("draws", "product", profile="large")
def _multiply(
    key: Array, process: Process, fitted: Estimate, query: Query, draws: int, product: bool
) -> tuple[Scales, Array]:
    cuts, (gamma, lam) = process.grid.thresholds, query.pairs()
    points = 2 * query.taus.size
    sparsity, atom = local_shape(process, fitted, query.taus)
    # With almost no rows beyond a threshold, the residuals understate the variance.
    floor = _FLOOR_ROWS * _row_step(process, query.taus[:, None], gamma, lam) + _NO_NOISE

    def some_pairs(pair: Array) -> tuple[Scales, Array]:
        index = _brackets(fitted.crossing[..., pair], cuts.size)
        centre = jnp.take_along_axis(fitted.curves[..., pair], index, axis=2)
        at = jnp.tile(gamma[pair], points), jnp.tile(lam[pair], points)
        columns = Columns(index.reshape(2, 2, -1), *at, centre.reshape(2, 2, -1))
        values = partial(column_influence, thresholds=cuts, columns=columns, product=product)
        errors, se, _ = draw_errors(key, process.samples, values, index.size, draws)
        z = _standardise(errors, se).reshape(*index.shape, draws)
        se = jnp.maximum(_over_brackets(se.reshape(index.shape)), floor[..., pair])
        scales = _scales(se, sparsity[..., pair], atom[..., pair])
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), scales), _statistics(z, scales)

    most = HELD_VALUES // (4 * points * max(draws, 1024))
    scales, statistics = map_chunks(some_pairs, gamma.size, most)
    return Scales._make(jnp.moveaxis(x, 0, -1) for x in scales), statistics


def _deviation(
    drawn: Process,
    scale: float,
    product: bool,
    query: Query,
    fitted: Estimate,
    scales: Scales,
) -> Array:
    index = _brackets(fitted.crossing, fitted.curves.shape[2])
    change = jnp.take_along_axis(estimate(drawn, query, product).curves - fitted.curves, index, 2)
    z = (scale * change / jnp.tile(scales.se, (2, 1)))[..., None]
    # Both signs count: a small refit's own bias must not be mistaken for the estimate's.
    return jnp.maximum(_statistics(z, scales), _statistics(-z, scales))[..., 0]


def draw(
    draws: Draws, process: Process, fitted: Estimate, query: Query, product: bool
) -> tuple[Scales, Array]:
    """The quantiles' scales, and draws of the statistics [P, statement, draws]."""
    count = draws.count if draws.scheme is None else 0
    scales, statistics = _multiply(draws.key, process, fitted, query, count, product)
    if draws.scheme is not None:
        statistics = draws.refit(_deviation, product, query, fitted, scales)
    return scales, statistics


def _multiple(process: Process, query: Query, critical: Array) -> Array:
    # Draws are all zero where no row varies; the floor must still count.
    return small_sample(jnp.maximum(critical, ndtri(1 - query.alpha / 2)), process.freedom)


def _cautious(curves: Array) -> tuple[Array, Array]:
    """Monotone curves over the grid's places, that cross a level first and last."""
    padded = jnp.pad(curves, ((0, 0), (0, 0), (1, 0), (0, 0)))
    return jax.lax.cummax(padded, 2), jax.lax.cummin(padded, 2, reverse=True)


@compiled()
def effect_limits(
    process: Process,
    fitted: Estimate,
    query: Query,
    scales: Scales,
    critical: Array,
    inward: bool,
) -> Array:
    """Limits outside the hull's two ends, or inside them: [lower or upper, T, P]."""
    grid, radius = process.grid, _multiple(process, query, critical)
    early, late = _cautious(fitted.curves)

    def least(tau: Array, radius: Array, first: Array, second: Array, own: Scales) -> Array:
        """The least difference between the first curve's quantile and the second's."""
        spent = jnp.append(jnp.maximum(reached(tau, first) - first, 0) / own.se[0], 0)
        most, fixed = radius * jnp.where(own.smooth, own.share, 1)
        left = jnp.where(own.smooth[0], fixed, jnp.sqrt(jnp.maximum(radius**2 - spent**2, 0)))
        place = jnp.searchsorted(second, reached(tau, second) + left * own.se[1])
        values = least_difference(grid.floor, grid.ceiling[place])
        return jnp.where(
            jnp.isinf(radius), -jnp.inf, jnp.where(spent <= most, values, jnp.inf).min()
        )

    def ends(values: Array, down: bool) -> Array:
        """The curve that moves down, or up, for the hull's lower end and for its upper end."""
        return jnp.where(inward == down, values[:, 0], values[::-1, 1])

    def some_pairs(pair: Array) -> Array:
        first, second = ends(early[..., pair], True), ends(late[..., pair], False)
        own = Scales._make(
            jnp.stack([ends(x[..., pair], down) for down in (True, False)], -1) for x in scales
        )
        by_tau = jax.vmap(least, (0, None, None, None, 0))
        by_end = jax.vmap(by_tau, (None, None, 0, 0, 0))
        return jax.vmap(by_end, (None, 0, 2, 2, 2))(query.taus, radius[pair], first, second, own)

    most = (1 << 19) // (query.taus.size * grid.floor.size)
    lowest = jnp.moveaxis(map_chunks(some_pairs, radius.size, most), 0, -1)
    lower, upper = hull(fitted)
    inside = jnp.stack([jnp.maximum(-lowest[0], lower), jnp.minimum(lowest[1], upper)])
    outside = jnp.stack([jnp.minimum(lowest[0], lower), jnp.maximum(-lowest[1], upper)])
    return jnp.where(inward, inside, outside)


@compiled()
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


@compiled("draws", "product", profile="large")
def _multiply_curves(
    key: Array, process: Process, fitted: Estimate, query: Query, draws: int, product: bool
) -> tuple[Array, Array]:
    cuts, (gamma, lam) = process.grid.thresholds, query.pairs()

    def some_pairs(pair: Array) -> tuple[Array, Array]:
        columns = all_thresholds(fitted.curves[..., pair], gamma[pair], lam[pair])
        values = partial(column_influence, thresholds=cuts, columns=columns, product=product)
        errors, se, _ = draw_errors(key, process.samples, values, columns.threshold.size, draws)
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


@compiled()
def half_width(process: Process, curves: Array, query: Query, se: Array, critical: Array) -> Array:
    """The band's distance from the curves, on each envelope's outer side.

    The variance grows toward ½, so a limit on that side moves out as in Wilson's interval.
    """
    multiple, level = _multiple(process, query, critical), jnp.clip(curves, 0, 1)
    toward = jnp.maximum(jnp.array([1, -1])[:, None, None] * (level - 0.5), 0)
    shift = toward * _row_step(process, level, *query.pairs())
    return multiple * se + jnp.where(shift > 0, multiple**2 * shift, 0)
