"""The CDF-bound process over (arm, side, threshold, Γ, Λ)."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from . import hardware
from .binned import bin_sums, make_knots, read_bins
from .blocks import fold_blocks, split
from .cores import across_cores
from .scopes import standard_promotion, varying_like
from .score import Rows, both_samples, side_score, target_rows, threshold_terms
from .types import Source, Target, as_axis, float_type

Algorithm = Literal["auto", "direct", "binned"]

_FEW_LAMS = 4
_TOTALS = 1 << 16
_STEP = 1 << 17  # Values per step: few enough to stay in cache.


def use_bins(algorithm: Algorithm, lams: Array, product: bool) -> bool:
    """Whether to bin; the product relaxation's switch is not a hinge in Λ alone."""
    if algorithm not in ("auto", "direct", "binned"):
        raise ValueError(f"algorithm must be 'auto', 'direct' or 'binned', got {algorithm!r}")
    possible = not product and lams.dtype.itemsize >= 4
    if algorithm == "binned" and not possible:
        raise ValueError("binning needs the nested envelope in float32 or float64; use 'direct'")
    return algorithm == "binned" or (algorithm == "auto" and possible and lams.size > _FEW_LAMS)


def _sum_directly(
    rows: Rows, thresholds: Array, gammas: Array, lams: Array, product: bool
) -> Array:
    """Adds each block into running totals elementwise, which is faster than reducing it."""
    most = hardware.step_values(_TOTALS) // (4 * thresholds.size * gammas.size * lams.size)
    gamma, lam = gammas.reshape(-1, 1, 1, 1, 1, 1), lams.reshape(-1, 1, 1, 1, 1)

    def add(total: Array, block: Rows) -> Array:
        arms = jnp.arange(2)[:, None]
        terms = threshold_terms(block, arms, block.cdf.swapaxes(1, 2), thresholds, slice(None))
        # Thresholds go last, as they are stored, so that the loop over them vectorises.
        terms = jax.tree.map(lambda x: jnp.atleast_2d(x).swapaxes(-1, -2), terms)
        return total + side_score(terms, jnp.arange(2).reshape(2, 1, 1, 1), gamma, lam, product)

    shape = (gammas.size, lams.size, 2, 2, split(rows.cdf.shape[1], most)[1], thresholds.size)
    return (
        fold_blocks(add, jnp.zeros(shape, gammas.dtype), rows, most).sum(4).transpose(3, 2, 4, 0, 1)
    )


@hardware.by_platform
def sum_samples(
    samples: Sequence[Rows],
    thresholds: Array,
    gammas: Array,
    lams: Array,
    product: bool = False,
    algorithm: Algorithm = "auto",
) -> Float[Array, "2 2 Y G L"]:
    """The estimate, a few thresholds and a block of rows at a time."""
    samples, thresholds, gammas, lams = varying_like((samples, thresholds, gammas, lams))
    if not use_bins(algorithm, lams, product):
        return reduce(
            jnp.add, (_sum_directly(r, thresholds, gammas, lams, product) for r in samples)
        )
    order, count = varying_like(jnp.argsort(lams), lams), thresholds.size
    knots, rank = make_knots(lams[order]), varying_like(jnp.argsort(order), lams)
    capacity = hardware.step_values(_STEP) // gammas.size
    most = min(max(capacity // 2, 512), hardware.step_values(2048))
    widest = min(max(rows.cdf.shape[1] for rows in samples), most)
    steps, width = split(
        count,
        min(
            capacity // (2 * widest),
            hardware.step_values(_STEP)
            // (4 * hardware.accelerated() + 1)
            // (gammas.size * lams.size),
        ),
    )
    arm = jnp.repeat(jnp.arange(2), width)

    def fill(result: Array, step: Array) -> tuple[Array, None]:
        first = jnp.minimum(step * width, count - width)
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=width, axis=-1)

        def gather(sums: dict[str, Array], block: Rows) -> dict[str, Array]:
            p = block.cdf.swapaxes(1, 2).reshape(2 * width, -1)
            terms = threshold_terms(block, arm, p, cut(thresholds), np.tile(np.arange(width), 2))
            return bin_sums(terms, sums, gammas, knots)

        bins: dict[str, Array] = {}
        for whole in samples:
            rows = whole._replace(cdf=cut(whole.cdf), below=jax.tree.map(cut, whole.below))
            bins = jax.tree.map(jnp.zeros_like, jax.eval_shape(gather, bins, rows)) | bins
            bins = fold_blocks(gather, bins, rows, most)
        sums = jnp.moveaxis(read_bins(bins, gammas, knots)[rank], 0, -1)
        sums = sums.reshape(2, width, *sums.shape[1:]).swapaxes(1, 2)
        return jax.lax.dynamic_update_slice_in_dim(result, sums, first, 2), None

    empty = jnp.zeros((2, 2, count, gammas.size, lams.size), gammas.dtype)
    return jax.lax.scan(fill, varying_like(empty, gammas), jnp.arange(steps))[0]


@across_cores
@partial(jax.jit, static_argnames=("product", "algorithm"))
@standard_promotion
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
    return sum_samples([rows], jnp.arange(rows.cdf.shape[2]), *grid, product, algorithm)


@across_cores
@partial(jax.jit, static_argnames=("product", "algorithm"))
@standard_promotion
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
    residual: Float[ArrayLike, "n1 Y"] | None = None,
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
        residual: in place of 1{Y ≤ y} − p in each row's own arm, as for a censored time.

    Returns:
        Axes (arm, side, threshold, Γ, Λ); side 0 is the lower CDF.
    """
    study, population, cuts = both_samples(source, target, thresholds, known_propensity, residual)
    dtype = study.propensity.dtype
    grid = cuts, as_axis("gammas", gammas, dtype), as_axis("lams", lams, dtype)
    return sum_samples([study, population], *grid, product, algorithm)
