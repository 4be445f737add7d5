"""The CDF-bound process over (arm, side, threshold, Γ, Λ)."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .binned import binned_sum, make_knots
from .blocks import fold_blocks, map_chunks
from .score import Rows, Terms, both_samples, side_score, target_rows, threshold_terms
from .types import Source, Target, as_axis, float_type

Algorithm = Literal["auto", "direct", "binned"]

_FEW_LAMS = 4
_STEP = 1 << 17  # Values per step: few enough to stay in cache.


def use_bins(algorithm: Algorithm, lams: Array, product: bool) -> bool:
    """Whether to bin; the product relaxation's switch is not a hinge in Λ alone."""
    if algorithm not in ("auto", "direct", "binned"):
        raise ValueError(f"algorithm must be 'auto', 'direct' or 'binned', got {algorithm!r}")
    possible = not product and lams.dtype.itemsize >= 4
    if algorithm == "binned" and not possible:
        raise ValueError("binning needs the nested envelope in float32 or float64; use 'direct'")
    return algorithm == "binned" or (algorithm == "auto" and possible and lams.size > _FEW_LAMS)


def term_summer(
    gammas: Array, lams: Array, product: bool, algorithm: Algorithm = "auto"
) -> tuple[Callable[[Terms], Array], int]:
    """A function from [t, m] terms to [t, 2, G, L] sums, and how many terms to give it."""
    if use_bins(algorithm, lams, product):
        return partial(binned_sum, gammas=gammas, knots=make_knots(lams)), _STEP // gammas.size

    def direct(terms: Terms) -> Array:
        spread = jax.tree.map(lambda x: x[..., None, None, :], terms)
        gamma, lam = gammas[:, None, None], lams[:, None]
        return jnp.stack([side_score(spread, s, gamma, lam, product).sum(-1) for s in (0, 1)], 1)

    return direct, _STEP // (gammas.size * lams.size)


def sum_rows(
    rows: Rows,
    thresholds: Array,
    gammas: Array,
    lams: Array,
    product: bool = False,
    algorithm: Algorithm = "auto",
) -> Float[Array, "2 2 Y G L"]:
    """One sample's part of the estimate."""
    summer, capacity = term_summer(gammas, lams, product, algorithm)
    count = thresholds.size

    def block_sum(block: Rows) -> Array:
        columns = block.cdf.swapaxes(1, 2).reshape(2 * count, -1)

        def some_columns(index: Array) -> Array:
            cuts = thresholds[index % count, None]
            return summer(threshold_terms(block, index // count, columns[index], cuts))

        return map_chunks(some_columns, 2 * count, capacity // columns.shape[1])

    most = min(max(capacity, 512), 2048)
    if rows.cdf.shape[1] <= most:
        total = block_sum(rows)
    else:
        zero = jnp.zeros((2 * count, 2, gammas.size, lams.size), gammas.dtype)
        total = fold_blocks(lambda total, block: total + block_sum(block), zero, rows, most)
    return total.reshape(2, count, *total.shape[1:]).swapaxes(1, 2)


@partial(jax.jit, static_argnames=("product", "algorithm"))
def plug_in(
    target: Target,
    gammas: Float[ArrayLike, " G"],
    lams: Float[ArrayLike, " L"],
    *,
    product: bool = False,
    algorithm: Algorithm = "auto",
) -> Float[Array, "2 2 Y G L"]:
    """`Σ target.weight · b`, with axes (arm, side, threshold, Γ, Λ); side 0 is the lower CDF.

    The arguments are those of `one_step`.
    """
    dtype = float_type(target.cdf, target.propensity)
    rows = target_rows(target, dtype)
    grid = as_axis("gammas", gammas, dtype), as_axis("lams", lams, dtype)
    return sum_rows(rows, jnp.arange(rows.cdf.shape[2]), *grid, product, algorithm)


@partial(jax.jit, static_argnames=("product", "algorithm"))
def one_step(
    source: Source,
    target: Target,
    thresholds: Float[ArrayLike, " Y"],
    gammas: Float[ArrayLike, " G"],
    lams: Float[ArrayLike, " L"],
    known_propensity: bool = False,
    *,
    product: bool = False,
    algorithm: Algorithm = "auto",
) -> Float[Array, "2 2 Y G L"]:
    """`Σ target.weight · b + Σ source.weight · ζ`, neither clipped nor sorted.

    Args:
        thresholds: the outcome value of each `cdf` column.
        gammas: values of Γ ≥ 1, in any order.
        lams: values of Λ ≥ 1, in any order.
        known_propensity: leave out the propensity's correction, as for a randomised study.
        product: use the product relaxation in place of the nested envelope.
        algorithm: "binned" costs rows × Y × G, "direct" costs L times that, and "auto"
            takes "direct" only for a few Λ values. They agree to rounding.

    Returns:
        Axes (arm, side, threshold, Γ, Λ); side 0 is the lower CDF.
    """
    study, population, cuts = both_samples(source, target, thresholds, known_propensity)
    dtype = study.propensity.dtype
    grid = cuts, as_axis("gammas", gammas, dtype), as_axis("lams", lams, dtype)
    return sum_rows(study, *grid, product, algorithm) + sum_rows(
        population, *grid, product, algorithm
    )
