"""The one-step score, in the form that all grid and bootstrap kernels share.

Every row adds `level·G + residual·G_p + propensity_residual·G_e` to the estimate. A target row has
only the first term, a source row only the other two, and a row in both samples has all.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Shaped

from .envelopes import nested_tangent, product_tangent
from .types import Source, Target, as_axis, check_sample, float_type


class Rows(NamedTuple):
    """One sample. A field is None where its term is absent, which skips the work.

    The dtype of `propensity` is the working dtype: `cdf` may be stored in a narrower one.

    Attributes:
        level: weight on the envelope.
        outcome_weight: weight on the outcome's correction.
        treatment_weight: weight on the propensity's correction.
        unit: the independent draw (cluster) that the row belongs to, in increasing order.
        below: [1, n, Y], in place of 1{Y ≤ y}.
    """

    cdf: Float[Array, "2 n Y"]
    propensity: Float[Array, "2 n"]
    level: Float[Array, " n"] | None = None
    outcome_weight: Float[Array, " n"] | None = None
    treatment_weight: Float[Array, " n"] | None = None
    treatment: Shaped[Array, " n"] | None = None
    outcome: Shaped[Array, " n"] | None = None
    unit: Int[Array, " n"] | None = None
    below: Float[Array, "1 n Y"] | None = None


class Terms(NamedTuple):
    """The nuisances and the three coefficients of the score; they broadcast together."""

    p: Array
    e: Array
    level: Array | None
    residual: Array | None
    propensity_residual: Array | None


def target_rows(target: Target, dtype: Any, thresholds: int | None = None) -> Rows:
    """The checked rows of a `Target`."""
    check_sample("target", target, thresholds)
    return Rows(
        jnp.asarray(target.cdf),
        jnp.asarray(target.propensity, dtype),
        level=jnp.asarray(target.weight, dtype),
    )


def both_samples(
    source: Source,
    target: Target,
    thresholds: ArrayLike,
    known_propensity: Any,
    residual: Any = None,
) -> tuple[Rows, Rows, Array]:
    """The checked rows of both samples, and the thresholds."""
    cuts = as_axis("thresholds", thresholds)
    check_sample("source", source, cuts.size)
    dtype = float_type(source.cdf, source.propensity, target.cdf, target.propensity)
    weight = jnp.asarray(source.weight, dtype)
    rows = Rows(
        jnp.asarray(source.cdf),
        jnp.asarray(source.propensity, dtype),
        outcome_weight=weight,
        treatment_weight=jnp.where(known_propensity, 0, weight),
        treatment=jnp.asarray(source.treatment),
        outcome=jnp.asarray(source.outcome),
    )
    if residual is not None:
        if jnp.shape(residual) != rows.cdf.shape[1:]:
            raise ValueError(
                f"residual must have shape {rows.cdf.shape[1:]}, as one arm of source.cdf has; got "
                f"{jnp.shape(residual)}"
            )
        own = jnp.where(jnp.asarray(source.treatment)[:, None] == 1, rows.cdf[1], rows.cdf[0])
        rows = rows._replace(below=(own.astype(dtype) + jnp.asarray(residual, dtype))[None])
    return rows, target_rows(target, dtype, cuts.size), cuts


def arm_terms(rows: Rows, arm: Any, p: Array, below: Array | None) -> Terms:
    """The terms of one arm or several, from CDF values and 1{Y ≤ y} with rows on the last axis."""
    e = rows.propensity[arm]
    p = p.astype(e.dtype)
    if rows.treatment is None or rows.outcome_weight is None or below is None:
        return Terms(p, e, rows.level, None, None)
    given = rows.treatment == jnp.asarray(arm)[..., None]
    # Zero, not 0/0, where a row of the other arm has no chance of this one.
    inverse = jnp.where(given, rows.outcome_weight / jnp.where(given, e, 1), 0)
    propensity_residual = (
        None if rows.treatment_weight is None else rows.treatment_weight * (given - e)
    )
    return Terms(p, e, rows.level, inverse * (below - p), propensity_residual)


def threshold_terms(rows: Rows, arm: Any, p: Array, thresholds: Array, index: Any) -> Terms:
    """`arm_terms` at the thresholds with these numbers."""
    if rows.below is not None:
        return arm_terms(rows, arm, p, rows.below[0].T[index])
    return arm_terms(
        rows, arm, p, None if rows.outcome is None else rows.outcome <= thresholds[index][..., None]
    )


def side_parts(
    terms: Terms, side: Any, gamma: Array, lam: Array, product: bool = False
) -> list[Array]:
    """The score's parts, those that are present, by the direct formula; `side` is 0 or 1."""
    tangent = product_tangent if product else nested_tangent
    side = jnp.asarray(side).astype(terms.p.dtype)
    sign = 1 - 2 * side
    value, by_cdf, by_propensity = tangent(side + sign * terms.p, terms.e, gamma, lam)
    value, by_propensity = side + sign * value, sign * by_propensity
    pairs = (
        (terms.level, value),
        (terms.residual, by_cdf),
        (terms.propensity_residual, by_propensity),
    )
    return [weight * factor for weight, factor in pairs if weight is not None]


def side_score(terms: Terms, side: Any, gamma: Array, lam: Array, product: bool = False) -> Array:
    """Each term's contribution; all arguments broadcast."""
    first, *rest = side_parts(terms, side, gamma, lam, product)
    return sum(rest, first)
