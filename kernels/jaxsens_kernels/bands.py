"""From draws to bands, and from bands to quantiles."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .scopes import standard_promotion
from .types import Bounds, as_axis, as_floats


@standard_promotion
def critical_value(draws: Float[ArrayLike, "*batch B"], alpha: ArrayLike) -> Array:
    """The ⌈(1 − α)(B + 1)⌉-th smallest draw: infinite when there are too few for α."""
    values = jnp.asarray(draws)
    count = values.shape[-1]
    rank = jnp.ceil((1 - jnp.asarray(alpha)) * (count + 1) - 1e-3).astype(jnp.int32)
    value = jnp.sort(values, axis=-1)[..., jnp.clip(rank, 1, count) - 1]
    return jnp.where(rank > count, jnp.inf, value)


@standard_promotion
def outer_band(estimate: ArrayLike, half_width: ArrayLike, axis: int = -1) -> Bounds:
    """`estimate ± half_width` within [0, 1], made monotone along the thresholds' `axis`.

    It holds every CDF that the raw band holds.
    """
    curve, width = as_floats(estimate, half_width)
    lower, upper = jnp.clip(curve - width, 0, 1), jnp.clip(curve + width, 0, 1)
    axis = range(lower.ndim)[axis]
    return Bounds(jax.lax.cummax(lower, axis), jax.lax.cummin(upper, axis, reverse=True))


@standard_promotion
def rearrange(estimate: ArrayLike, axis: int = -1) -> Array:
    """Repair a one-step curve into a CDF by sorting it and keeping it within [0, 1]."""
    return jnp.sort(jnp.clip(jnp.asarray(estimate), 0, 1), axis=axis)


def reached(level: Array, like: Array) -> Array:
    """`level`, less the rounding that a sum equal to it may carry."""
    return level - 64 * jnp.finfo(like.dtype).eps


def quantile_index(
    curve: ArrayLike, taus: Float[ArrayLike, " T"], axis: int = -1
) -> Int[Array, "..."]:
    """Where the rearranged curve first reaches each τ; its length if it never does.

    The τ axis takes the place of `axis`.
    """
    (values,) = as_floats(curve)
    levels = reached(as_axis("taus", taus, values.dtype), values)
    below = jnp.moveaxis(values, axis, -1)[..., None, :] < levels[:, None]
    return jnp.moveaxis(below.sum(-1, dtype=jnp.int32), -1, axis)


@standard_promotion
def quantile(
    curve: ArrayLike,
    thresholds: Float[ArrayLike, " Y"],
    taus: Float[ArrayLike, " T"],
    axis: int = -1,
    interpolate: bool = False,
) -> Array:
    """The first threshold at which the rearranged curve reaches each τ, or infinity.

    That has a gradient of 0 in the curve. With `interpolate` the curve is taken to be linear
    between thresholds, which suits a smooth outcome and gives the quantile its gradient.

    >>> quantile([0.2, 0.5, 0.9], [10.0, 20.0, 30.0], [0.5, 0.6, 0.95]).tolist()
    [20.0, 30.0, inf]
    >>> quantile([0.25, 0.5, 1.0], [10.0, 20.0, 30.0], [0.75], interpolate=True).tolist()
    [25.0]
    """
    (cuts,) = as_floats(as_axis("thresholds", thresholds))
    length = jnp.asarray(curve).shape[axis]
    if length != cuts.size:
        raise ValueError(f"the curve has {length} values on axis {axis} but {cuts.size} thresholds")
    if not interpolate:
        return jnp.append(cuts, jnp.inf)[quantile_index(curve, taus, axis)]
    ordered = jnp.sort(jnp.moveaxis(as_floats(curve)[0], axis, -1))
    index, cuts = quantile_index(ordered, taus), cuts.astype(ordered.dtype)
    left, right = jnp.maximum(index - 1, 0), jnp.minimum(index, length - 1)
    before, at = (jnp.take_along_axis(ordered, place, -1) for place in (left, right))
    share = (as_axis("taus", taus, ordered.dtype) - before) / jnp.where(at > before, at - before, 1)
    found = cuts[left] + share * (cuts[right] - cuts[left])
    return jnp.moveaxis(jnp.where(index < length, found, jnp.inf), -1, axis)


@standard_promotion
def quantile_interval(
    band: Bounds, thresholds: Float[ArrayLike, " Y"], taus: Float[ArrayLike, " T"], axis: int = -1
) -> Bounds:
    """Limits on the quantiles of every CDF in a monotone band, rounded outward."""
    upper = quantile(band.lower, thresholds, taus, axis)
    padded = jnp.append(-jnp.inf, jnp.asarray(thresholds, upper.dtype))
    return Bounds(padded[quantile_index(band.upper, taus, axis)], upper)
