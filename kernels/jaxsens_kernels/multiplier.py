"""Influence values and Gaussian multiplier draws of them, in bounded memory."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from . import hardware
from .blocks import fold_blocks, matmul
from .grid import sum_samples
from .scopes import standard_promotion
from .score import Rows, both_samples, side_score, threshold_terms
from .types import Source, Target

GROUP = 32  # Draws come in groups, so that a draw does not depend on how many are made.
_BLOCK_VALUES = 1 << 22


class Influence(NamedTuple):
    """Each row's share of the estimate's error; the variance is their sum of squares."""

    source: Float[Array, "2 2 Y n1"]
    target: Float[Array, "2 2 Y n0"]


class Columns(NamedTuple):
    """A list of C points of the process on each (arm, side).

    Attributes:
        threshold: each point's, by its number.
        centre: the estimate there.
    """

    threshold: Int[Array, "2 2 C"]
    gamma: Float[Array, " C"]
    lam: Float[Array, " C"]
    centre: Float[Array, "2 2 C"]


def column_influence(
    rows: Rows, thresholds: Array, columns: Columns, product: bool = False
) -> Float[Array, "2 2 C n"]:
    """The rows' influence values at the listed points."""
    # Against [arm, side, C] this runs over arms; with the rows' axis added, over sides.
    arm = side = jnp.arange(2)[:, None, None]
    cdf = rows.cdf.swapaxes(1, 2).reshape(2 * thresholds.size, -1)
    flat = arm * thresholds.size + columns.threshold
    p = cdf.at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)
    terms = threshold_terms(rows, arm, p, thresholds, columns.threshold)
    score = side_score(terms, side, columns.gamma[:, None], columns.lam[:, None], product)
    return score if rows.level is None else score - columns.centre[..., None] * rows.level


def all_thresholds(estimate: Float[Array, "2 2 Y P"], gamma: Array, lam: Array) -> Columns:
    """Every threshold at each of P pairs, ordered (threshold, pair)."""
    count, pairs = estimate.shape[2:]
    index = jnp.broadcast_to(jnp.repeat(jnp.arange(count), pairs), (2, 2, count * pairs))
    return Columns(index, jnp.tile(gamma, count), jnp.tile(lam, count), estimate.reshape(2, 2, -1))


def multipliers(key: PRNGKeyArray, units: Any, groups: Array) -> Float[Array, "n draws"]:
    """Standard normal draws that depend only on the key, the unit and the group."""

    def one(unit: Array, group: Array) -> Array:
        own = jax.random.fold_in(jax.random.fold_in(key, group), unit)
        return jax.random.normal(own, (GROUP,), jnp.float32)

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(units, groups).reshape(units.size, -1)


def with_units(rows: Rows) -> Rows:
    """The rows, each its own unit unless they are clustered."""
    if rows.unit is not None:
        return rows
    return rows._replace(unit=jnp.arange(rows.cdf.shape[1], dtype=jnp.int32))


def draw_errors(
    key: PRNGKeyArray,
    samples: Sequence[Rows],
    values: Callable[[Rows], Array],
    size: int,
    draws: int,
) -> Float[Array, "size draws"]:
    """Multiplier draws of `size` statistics.

    `values` maps a block of rows to its [size, rows] influence values. Rows of one unit
    share a multiplier. Sums run in float32, far below the Monte Carlo error.
    """
    groups = jnp.arange(-(-draws // GROUP), dtype=jnp.int32)

    def add(key: PRNGKeyArray, errors: Array, block: Rows) -> Array:
        phi = values(block).reshape(size, -1).astype(jnp.float32)
        noise = multipliers(key, jnp.asarray(block.unit, jnp.int32), groups)[:, :draws]
        return errors + matmul(phi, noise)

    errors = jnp.zeros((size, draws), jnp.float32)
    most = min(
        max(hardware.step_values(_BLOCK_VALUES) // max(size, draws), 512),
        hardware.step_values(4096),
    )
    for number, rows in enumerate(samples):
        step = partial(add, jax.random.fold_in(key, number))
        errors = fold_blocks(step, errors, with_units(rows), most)
    return errors


@partial(jax.jit, static_argnames="product")
@standard_promotion
def influence(
    source: Source,
    target: Target,
    thresholds: Float[ArrayLike, " Y"],
    gamma: Float[ArrayLike, ""],
    lam: Float[ArrayLike, ""],
    known_propensity: bool = False,
    *,
    product: bool = False,
    residual: Float[ArrayLike, "n1 Y"] | None = None,
) -> Influence:
    """`source.weight · ζ` and `target.weight · (b − estimate)` at one (Γ, Λ).

    Axes are (arm, side, threshold, row). The target's weights should sum to 1. When both
    samples are the same rows, add the two parts before squaring.
    """
    if jnp.ndim(gamma) or jnp.ndim(lam):
        raise ValueError("gamma and lam must be scalars here; use jax.vmap for several pairs")
    study, population, cuts = both_samples(source, target, thresholds, known_propensity, residual)
    pair = [jnp.asarray(value, study.propensity.dtype)[None] for value in (gamma, lam)]
    estimate = sum_samples([study, population], cuts, pair[0], pair[1], product)
    columns = all_thresholds(estimate[..., 0], *pair)
    return Influence(*(column_influence(r, cuts, columns, product) for r in (study, population)))
