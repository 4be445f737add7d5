"""Each question, answered with the chosen band. These trace, so sweeps run them on device."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxsens_kernels import outer_band, rearrange

from ..runtime.compiling import compiled
from . import mean, studentized, uniform, wald
from .draws import Draws, critical_values
from .process import Estimate, Process, Query, effect_range, estimate, hull, margin, small_sample


@dataclass(frozen=True)
class Options:
    """The choices that change what is compiled."""

    band: str = "studentized"
    joint: bool = False
    product: bool = False


class Interval(NamedTuple):
    """Estimated bounds and the confidence limits around them, each [lower or upper, ...]."""

    bounds: Array
    limits: Array


class Margins(NamedTuple):
    """κ with its joint band, each [T, P].

    Attributes:
        bounds: the hull that κ comes from.
        alone: the upper limit that holds one pair at a time.
    """

    bounds: Array
    kappa: Array
    low: Array
    high: Array
    alone: Array


@compiled()
def around(bounds: Array, limits: Array) -> Interval:
    """The limits, widened where needed to hold the bounds."""
    return Interval(
        bounds, jnp.stack([jnp.fmin(limits[0], bounds[0]), jnp.fmax(limits[1], bounds[1])])
    )


@compiled()
def _widen(bounds: Array, width: Array) -> Array:
    width = jnp.broadcast_to(jnp.where(jnp.isnan(width), jnp.inf, width), bounds.shape)
    return jnp.stack([bounds[0] - width[0], bounds[1] + width[1]])


_hull, _margin, _effect_range = compiled()(hull), compiled()(margin), compiled()(effect_range)


def qte(
    draws: Draws, process: Process, fitted: Estimate, query: Query, options: Options
) -> Interval:
    """Bounds and limits for the quantile effect, [2, T, P]."""
    bounds, arguments = _hull(fitted), (process, fitted, query)
    if options.band == "studentized":
        scales, statistics = studentized.draw(draws, *arguments, options.product)
        critical = critical_values(statistics[:, studentized.OUTER], query.alpha, options.joint)
        return Interval(bounds, studentized.effect_limits(*arguments, scales, critical, False))
    if options.band == "uniform":
        limits = arm_quantiles(draws, *arguments, options).limits
        return around(bounds, _effect_range(limits[0], limits[1]))
    count = draws.count if options.joint else 0
    se, scaled, _ = wald.draw(draws.key, *arguments, count, options.product)
    multiple = critical_values(scaled, query.alpha, True) if count else ndtri(1 - query.alpha / 2)
    return around(bounds, _widen(bounds, multiple * se))


def arm_quantiles(
    draws: Draws, process: Process, fitted: Estimate, query: Query, options: Options
) -> Interval:
    """Each quantile bound (twice) and its two limits, [2, arm, side, T, P]."""
    arguments = process, fitted, query
    if options.band == "studentized":
        scales, statistics = studentized.draw(draws, *arguments, options.product)
        critical = critical_values(statistics[:, studentized.ARMS], query.alpha, options.joint)
        limits = studentized.quantile_limits(*arguments, scales.se, critical)
    else:
        statistics = uniform.draw(draws, *arguments, options.product)
        width = critical_values(statistics, query.alpha, options.joint)
        limits = uniform.quantile_limits(*arguments, width)
    return around(jnp.stack([fitted.quantiles] * 2), jnp.stack(limits))


@compiled()
def _cdf_band(fitted: Estimate, width: Array) -> Interval:
    repaired, origin = rearrange(fitted.curves, 2), rearrange(fitted.origin)[..., None]
    bounds = jnp.stack([jnp.minimum(repaired[:, 0], origin), jnp.maximum(repaired[:, 1], origin)])
    band = outer_band(fitted.curves, width, axis=2)
    return around(bounds, jnp.stack([band.lower[:, 0], band.upper[:, 1]]))


def cdf(
    draws: Draws, process: Process, fitted: Estimate, query: Query, options: Options
) -> Interval:
    """The repaired envelopes and the band outside them, [2, arm, Y, P]."""
    arguments = process, fitted, query, options.product
    if options.band == "uniform":
        statistics = uniform.draw(draws, *arguments)
        return _cdf_band(fitted, critical_values(statistics, query.alpha, options.joint))
    se, statistics = studentized.draw_curves(draws, *arguments)
    critical = critical_values(statistics, query.alpha, options.joint)
    return _cdf_band(fitted, studentized.half_width(process, fitted.curves, query, se, critical))


def _mean_multiple(draws: Draws, process: Process, query: Query, errors: Array) -> Array:
    """The multiple that makes each limit one-sided at α/2."""
    if draws.scheme is None:
        return small_sample(ndtri(1 - query.alpha / 2), process.freedom)
    each = critical_values(errors.reshape(-1, draws.count), query.alpha, False)
    return small_sample(each.reshape(2, -1), process.freedom)


def ate(draws: Draws, process: Process, query: Query, options: Options) -> Interval:
    """Bounds and limits for the mean effect, [2, P]."""
    raw, bounds = mean.estimate(process, query, options.product)
    if draws.scheme is None and not options.joint:
        draws = replace(draws, count=0)
    se, skew, errors = mean.draw(draws, process, raw, query, options.product)
    multiple = _mean_multiple(draws, process, query, errors)
    if options.joint:
        outward = jnp.maximum(errors[0], -errors[1]) if draws.scheme is None else errors.max(0)
        joint = small_sample(critical_values(outward, query.alpha, True), process.freedom)
        multiple = jnp.maximum(multiple, joint)
    return Interval(bounds, _widen(bounds, mean.reach(multiple, se, skew)))


def ate_margins(draws: Draws, process: Process, query: Query, options: Options) -> Margins:
    """κ for the mean effect."""
    raw, bounds = mean.estimate(process, query, options.product)
    se, skew, errors = mean.draw(draws, process, raw, query, options.product)
    alone = _mean_multiple(draws, process, query, errors)
    critical = critical_values(jnp.abs(errors).max(0), query.alpha, True)
    joint = jnp.maximum(small_sample(critical, process.freedom), alone)
    bounds = bounds[:, None]
    widths = [0 * se] + [
        mean.reach(c, se, skew, sign) for c, sign in ((joint, -1.0), (joint, 1.0), (alone, 1.0))
    ]
    return Margins(bounds, *(_margin(_widen(bounds, w[:, None]), query.null) for w in widths))


def _kappa_deviation(
    drawn: Process, scale: float, product: bool, query: Query, kappa: Array
) -> Array:
    again = margin(hull(estimate(drawn, query, product)), query.null)
    return scale * jnp.where(again == kappa, 0, jnp.abs(again - kappa)).max(0)


def qte_margins(
    draws: Draws, process: Process, fitted: Estimate, query: Query, options: Options
) -> Margins:
    """κ for quantile effects, with a band that is joint over τ and the pairs."""
    bounds, arguments = _hull(fitted), (process, fitted, query)
    kappa = _margin(bounds, query.null)
    if options.band == "studentized":
        scales, statistics = studentized.draw(draws, *arguments, options.product)
        joint = critical_values(statistics[:, studentized.BOTH], query.alpha, True)
        alone = critical_values(statistics[:, studentized.OUTER], query.alpha, False)
        low, high, single = (
            _margin(studentized.effect_limits(*arguments, scales, critical, inward), query.null)
            for critical, inward in ((joint, True), (joint, False), (alone, False))
        )
        return Margins(bounds, kappa, low, high, single)
    if draws.scheme is None:
        statistics = wald.draw(draws.key, *arguments, draws.count, options.product)[2]
    else:
        statistics = draws.refit(_kappa_deviation, options.product, query, kappa)
    joint, alone = (critical_values(statistics, query.alpha, scope) for scope in (True, False))
    low = jnp.where(jnp.isinf(joint), -jnp.inf, kappa - joint)
    return Margins(bounds, kappa, low, kappa + joint, kappa + alone)
