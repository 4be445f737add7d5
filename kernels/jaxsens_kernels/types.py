"""The containers that the kernels exchange, and their shape checks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Shaped


class Bounds(NamedTuple):
    """A quantity on the lower envelope and the same quantity on the upper one."""

    lower: Array
    upper: Array


class Source(NamedTuple):
    """Study rows with their out-of-fold nuisances.

    Attributes:
        cdf: p_a(y, x), the outcome's conditional CDF in each arm.
        propensity: e_a(x), the probability of each arm; it sums to 1 over arms.
        treatment: A, coded 0 or 1.
        outcome: Y.
        weight: the row's factor on its correction; the paper's is ω(x)/n1.
    """

    cdf: Float[ArrayLike, "2 n1 Y"]
    propensity: Float[ArrayLike, "2 n1"]
    treatment: Shaped[ArrayLike, " n1"]
    outcome: Shaped[ArrayLike, " n1"]
    weight: Float[ArrayLike, " n1"]


class Target(NamedTuple):
    """Population rows with the study's nuisances evaluated at their covariates.

    Attributes:
        cdf: p_a(y, x).
        propensity: e_a(x).
        weight: the row's share of the population; the paper's is 1/n0.
    """

    cdf: Float[ArrayLike, "2 n0 Y"]
    propensity: Float[ArrayLike, "2 n0"]
    weight: Float[ArrayLike, " n0"]


def float_type(*values: Any) -> Any:
    """The floating dtype that arithmetic on these values gives."""
    return jnp.result_type(*(jnp.asarray(value) for value in values), float)


def as_floats(*values: ArrayLike) -> tuple[Array, ...]:
    """The values in their common floating dtype, checked to broadcast."""
    dtype = float_type(*values)
    arrays = tuple(jnp.asarray(value, dtype) for value in values)
    jnp.broadcast_shapes(*(array.shape for array in arrays))
    return arrays


def as_axis(name: str, values: ArrayLike, dtype: Any = None) -> Array:
    """A non-empty 1-D array."""
    axis = jnp.asarray(values, dtype)
    if axis.ndim != 1 or axis.size == 0:
        raise ValueError(
            f"{name} must be a non-empty 1-D array, got shape {axis.shape}; "
            "wrap a single value as [value]"
        )
    return axis


def check_sample(name: str, sample: Source | Target, thresholds: int | None = None) -> None:
    """Raise unless the sample's fields agree on their rows and thresholds."""
    shape = jnp.shape(sample.cdf)
    if len(shape) != 3 or shape[0] != 2 or 0 in shape:
        raise ValueError(f"{name}.cdf must have shape [2, rows, thresholds], got {shape}")
    if thresholds is not None and shape[2] != thresholds:
        raise ValueError(
            f"{name}.cdf has {shape[2]} columns but there are {thresholds} thresholds; "
            "give one column for each"
        )
    for field in sample._fields[1:]:
        wanted = shape[:2] if field == "propensity" else shape[1:2]
        got = jnp.shape(getattr(sample, field))
        if got != wanted:
            raise ValueError(
                f"{name}.{field} must have shape {wanted} to match {name}.cdf, got {got}"
            )
