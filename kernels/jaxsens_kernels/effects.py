"""Bounds on effects, and breakdown values, that can be differentiated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .bands import quantile
from .blocks import matmul
from .grid import one_step, plug_in
from .scopes import standard_promotion, varying_like
from .types import Bounds, Source, Target, as_axis, check_sample

_SCANNED = 32


def _curves(
    source: Source | None,
    target: Target,
    thresholds: Array,
    gammas: ArrayLike,
    lams: ArrayLike,
    known_propensity: bool,
) -> Float[Array, "2 2 Y G L"]:
    check_sample("target", target, thresholds.size)
    gammas, lams = as_axis("gammas", gammas), as_axis("lams", lams)
    if source is None:
        return plug_in(target, gammas, lams)
    return one_step(source, target, thresholds, gammas, lams, known_propensity)


def _hull(values: Array) -> Bounds:
    """From [arm, side, ...]. The lower CDF, side 0, gives the upper value."""

    def least(first: Array, second: Array) -> Array:
        return jnp.where(jnp.isinf(first) & (first == second), -jnp.inf, first - second)

    return Bounds(least(values[1, 1], values[0, 0]), -least(values[0, 1], values[1, 0]))


@standard_promotion
def qte_bounds(
    source: Source | None,
    target: Target,
    thresholds: Float[ArrayLike, " Y"],
    taus: Float[ArrayLike, " T"],
    gammas: Float[ArrayLike, " G"],
    lams: Float[ArrayLike, " L"],
    known_propensity: bool = False,
) -> Bounds:
    """Bounds on quantile effects, [τ, Γ, Λ], interpolated between thresholds.

    With no `source` they are the plug-in's. The one-step score jumps where an envelope switches
    piece, and its gradient misses those jumps, so differentiate the plug-in.
    """
    cuts = as_axis("thresholds", thresholds)
    curves = _curves(source, target, cuts, gammas, lams, known_propensity)
    return _hull(quantile(curves, cuts, taus, 2, interpolate=True))


@standard_promotion
def mean_bounds(
    source: Source | None,
    target: Target,
    thresholds: Float[ArrayLike, " Y"],
    gammas: Float[ArrayLike, " G"],
    lams: Float[ArrayLike, " L"],
    known_propensity: bool = False,
) -> Bounds:
    """Bounds on the mean effect, [Γ, Λ]; see `qte_bounds`.

    Each outcome counts as the first threshold at or above it, or else as the last. That is exact
    for a discrete outcome on its support. For a smooth one, use fine thresholds that span it.
    """
    cuts = as_axis("thresholds", thresholds)
    curves = jnp.moveaxis(_curves(source, target, cuts, gammas, lams, known_propensity), 2, -1)
    return _hull(-matmul(curves[..., :-1], jnp.diff(cuts).astype(curves.dtype)))


@standard_promotion
def breakdown(bound: Callable[[Array], ArrayLike], upper: ArrayLike = 1000.0) -> Array:
    """The least t ≥ 1 with `bound(t) ≤ 0`; infinite if there is none up to `upper`.

    It is differentiable in all that `bound` depends on, by the implicit function theorem; at 1
    and at infinity the gradient is 0. A dip below 0 between two of 32 first looks can be missed.

    >>> round(float(jax.grad(lambda effect: breakdown(lambda t: effect - t**2))(9.0)), 4)
    0.1667
    """
    result = jax.eval_shape(lambda t: jnp.asarray(bound(t)), 1.0)
    if result.size != 1:
        raise ValueError(f"bound must give one number, got shape {result.shape}")
    dtype = jnp.result_type(result.dtype, float)

    def value(t: Array) -> Array:
        return jnp.asarray(bound(t), dtype).reshape(())

    # Breakdown values are mostly small, so the looks are closest there.
    top = jax.lax.stop_gradient(jnp.asarray(upper, dtype))
    looks = top ** (jnp.linspace(0, 1, _SCANNED, dtype=dtype) ** 2)
    seen = jax.lax.stop_gradient(jax.lax.map(value, looks))
    broken, first = (seen <= 0).any(), (seen <= 0).argmax()
    bracket = varying_like((looks[jnp.maximum(first - 1, 0)], looks[first]), seen)

    def bisect(function: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            past = function(middle) <= 0
            return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

        return jax.lax.fori_loop(0, jnp.finfo(dtype).nmant, halve, bracket)[1]

    root = jax.lax.custom_root(
        lambda t: jnp.where(first > 0, value(t), 1 - t),
        bracket[1],
        bisect,
        lambda linear, y: y / linear(jnp.ones_like(y)),
    )
    unknown = (jnp.isnan(seen) & ((jnp.arange(_SCANNED) < first) | ~broken)).any()
    return jnp.where(unknown, jnp.nan, jnp.where(broken, root, jnp.inf))
