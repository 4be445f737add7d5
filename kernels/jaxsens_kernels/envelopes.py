"""The sharp CDF envelopes, their product relaxation, and their derivatives.

Only the lower maps are written out: an upper map is `1 - lower(1 - p)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .scopes import standard_promotion
from .types import Bounds, as_floats


class Tangent(NamedTuple):
    """A lower map's value, and the slopes of its active piece."""

    value: Array
    by_cdf: Array
    by_propensity: Array


class Derivatives(NamedTuple):
    """G_p and G_e, each on both envelopes."""

    cdf: Bounds
    propensity: Bounds


def tie_width(like: Array) -> float:
    return 4 * float(jnp.finfo(like.dtype).eps)


def switch(bound: Array) -> Array:
    """The last point on a lower map's first piece.

    It is a few ulps past bound/(bound + 1), so that rounding (1 - 1/3 > 2/3) cannot
    send a tie to different pieces in different code paths. An infinite bound has
    only a first piece.
    """
    return jnp.where(bound < jnp.inf, finite(bound) / (finite(bound) + 1), 1) + tie_width(bound)


def finite(bound: Array) -> Array:
    """The bound, for a second piece: one that is never chosen must still not give a NaN."""
    return jnp.where(bound < jnp.inf, bound, 1)


def tilt_limits(e: Array, gamma: Array) -> tuple[Array, Array]:
    """The limits (ℓ, u) that Γ puts on the inverse-selection tilt."""
    return e + (1 - e) * (1 / gamma), e + (1 - e) * gamma


def _confounding(p: Array, e: Array, gamma: Array) -> Tangent:
    # Each piece is a line through (0, 0) or (1, 1), whose slope is e + (1 - e)·factor.
    first = p <= switch(gamma)
    factor, run = jnp.where(first, 1 / gamma, finite(gamma)), jnp.where(first, p, p - 1)
    slope = e + (1 - e) * factor
    return Tangent(jnp.where(first, slope * run, 1 + slope * run), slope, (1 - factor) * run)


def _shift(q: Array, lam: Array) -> tuple[Array, Array]:
    first = q <= switch(lam)
    slope = jnp.where(first, 1 / lam, finite(lam))
    return jnp.where(first, q * slope, 1 - slope * (1 - q)), slope


def nested_tangent(p: Array, e: Array, gamma: Array, lam: Array) -> Tangent:
    """G⁻ with its slopes."""
    inner = _confounding(p, e, gamma)
    value, slope = _shift(inner.value, lam)
    return Tangent(value, slope * inner.by_cdf, slope * inner.by_propensity)


def _product_pieces(p: Array, e: Array, gamma: Array, lam: Array) -> tuple[Array, Array, Array]:
    low, high = tilt_limits(e, gamma)[0] * (1 / lam), tilt_limits(e, finite(gamma))[1] * finite(lam)
    return low, high, (low * p >= 1 - high * (1 - p) - tie_width(p)) | jnp.isinf(gamma * lam)


def before_bends(p: Array, e: Array, gamma: Array, lam: Array, product: bool) -> list[Array]:
    """For each bend of a lower map, whether p is on the piece before it."""
    if product:
        return [_product_pieces(p, e, gamma, lam)[2]]
    return [p <= switch(gamma), _confounding(p, e, gamma).value <= switch(lam)]


def product_tangent(p: Array, e: Array, gamma: Array, lam: Array) -> Tangent:
    """The lower product relaxation with its slopes."""
    low, high, first = _product_pieces(p, e, gamma, lam)
    return Tangent(
        jnp.where(first, low * p, 1 - high * (1 - p)),
        jnp.where(first, low, high),
        jnp.where(
            first, (1 - 1 / gamma) * p * (1 / lam), (finite(gamma) - 1) * (1 - p) * finite(lam)
        ),
    )


def _both(lower: Callable[[Array], Array], p: Array) -> Bounds:
    return Bounds(lower(p), 1 - lower(1 - p))


@standard_promotion
def confounding_envelope(p: ArrayLike, e: ArrayLike, gamma: ArrayLike) -> Bounds:
    """C±: bounds on the study's potential-outcome CDF under confounding up to Γ."""
    p_, e_, gamma_ = as_floats(p, e, gamma)
    return _both(lambda x: _confounding(x, e_, gamma_).value, p_)


@standard_promotion
def shift_envelope(q: ArrayLike, lam: ArrayLike) -> Bounds:
    """T±: bounds on a CDF whose likelihood ratio to `q` lies in [1/Λ, Λ]."""
    q_, lam_ = as_floats(q, lam)
    return _both(lambda x: _shift(x, lam_)[0], q_)


@standard_promotion
def envelope(p: ArrayLike, e: ArrayLike, gamma: ArrayLike, lam: ArrayLike) -> Bounds:
    """G±: sharp bounds on the target's conditional CDF. Arguments broadcast.

    Args:
        p: the conditional CDF observed in one arm of the study.
        e: the probability of that arm.
        gamma: Γ ≥ 1, the bound on confounding.
        lam: Λ ≥ 1, the bound on outcome shift.

    >>> round(float(envelope(0.7, 0.1, 2.0, 1.5).lower), 5)
    0.28667
    """
    p_, *rest = as_floats(p, e, gamma, lam)
    return _both(lambda x: nested_tangent(x, *rest).value, p_)


@standard_promotion
def product_envelope(p: ArrayLike, e: ArrayLike, gamma: ArrayLike, lam: ArrayLike) -> Bounds:
    """The looser bounds from a single tilt in [ℓ/Λ, uΛ].

    >>> round(float(product_envelope(0.7, 0.1, 2.0, 1.5).lower), 5)
    0.25667
    """
    p_, *rest = as_floats(p, e, gamma, lam)
    return _both(lambda x: product_tangent(x, *rest).value, p_)


@standard_promotion
def derivatives(p: ArrayLike, e: ArrayLike, gamma: ArrayLike, lam: ArrayLike) -> Derivatives:
    """Slopes of `envelope` in p and e; at a switch, the same piece as `jax.grad` takes."""
    p_, *rest = as_floats(p, e, gamma, lam)
    lower, mirror = nested_tangent(p_, *rest), nested_tangent(1 - p_, *rest)
    return Derivatives(
        Bounds(lower.by_cdf, mirror.by_cdf), Bounds(lower.by_propensity, -mirror.by_propensity)
    )


def _along(point: Array, bound: Array, first: Array, second: Array) -> Array:
    gap = jnp.where(bound < jnp.inf, point - bound / (bound + 1), -1)
    tied = jnp.abs(gap) <= tie_width(point)
    return jnp.where(tied, jnp.maximum(first, second), jnp.where(gap < 0, first, second))


@standard_promotion
def directional_derivative(
    p: ArrayLike, e: ArrayLike, gamma: ArrayLike, lam: ArrayLike, dp: ArrayLike, de: ArrayLike
) -> Bounds:
    """The one-sided derivative of `envelope` along (dp, de), exact at the switches."""
    p_, e_, gamma_, lam_, dp_, de_ = as_floats(p, e, gamma, lam, dp, de)
    low, high = tilt_limits(e_, gamma_)

    def lower(x: Array, dx: Array) -> Array:
        first = low * dx + (1 - 1 / gamma_) * x * de_
        second = high * dx + (gamma_ - 1) * (1 - x) * de_
        dq = _along(x, gamma_, first, second)
        return _along(_confounding(x, e_, gamma_).value, lam_, dq / lam_, dq * lam_)

    return Bounds(lower(p_, dp_), -lower(1 - p_, -dp_))
