"""Multiplier draws of the process's largest error, for the paper's uniform band."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from . import hardware
from .binned import Binned, add_at, linear_side, make_knots, with_bins
from .blocks import map_chunks, matmul
from .grid import Algorithm, sum_samples, use_bins
from .multiplier import (
    GROUP,
    all_thresholds,
    column_influence,
    draw_errors,
    multipliers,
    with_units,
)
from .scopes import standard_promotion, varying_like
from .score import Rows, both_samples, threshold_terms
from .types import Source, Target, as_axis

HELD_VALUES = 1 << 24  # The most draws of statistics, or multipliers, held at once.
_MANY_LAMS = 40  # Below this, or on an accelerator, matrix products beat scatters of draws.
_GROUPS_PER_PASS = 7


def _direct(
    key: PRNGKeyArray,
    samples: Sequence[Rows],
    thresholds: Array,
    estimate: Array,
    gammas: Array,
    lams: Array,
    draws: int,
    product: bool,
) -> Array:
    flat = estimate.reshape(2, 2, thresholds.size, -1)

    def some_pairs(pair: Array) -> Array:
        columns = all_thresholds(flat[..., pair], gammas[pair // lams.size], lams[pair % lams.size])
        values = partial(column_influence, thresholds=thresholds, columns=columns, product=product)
        errors = draw_errors(key, samples, values, columns.threshold.size, draws)
        return jnp.abs(errors).reshape(-1, pair.size, draws).max(0)

    # An accelerator takes all the rows in one step, if it can.
    rows = max(r.cdf.shape[1] for r in samples) if hardware.accelerated() else 512
    most = hardware.step_values(HELD_VALUES) // (
        4 * thresholds.size * max(draws, min(rows, 1 << 16))
    )
    return map_chunks(some_pairs, flat.shape[-1], most).reshape(gammas.size, lams.size, draws)


def _fill(noise: Array, level: Array | None, bins: int, binned: Binned) -> Array:
    """One sample's [side, bin, draw] sums at one threshold and Γ; the weights' bins follow."""
    slot, value = binned.slot[0, :, 0], binned.value[0].astype(jnp.float32)
    slot = slot + bins * (slot >= bins)
    sums = add_at(jnp.zeros((4 * bins, noise.shape[1]), noise.dtype), slot, value * noise)
    if level is not None:
        sums = add_at(sums, slot + bins, level)
    return sums.reshape(2, 2 * bins, -1)


def _binned(
    key: PRNGKeyArray,
    samples: Sequence[Rows],
    thresholds: Array,
    estimate: Array,
    gammas: Array,
    lams: Array,
    draws: int,
) -> Array:
    knots, count = make_knots(lams), thresholds.size
    bins = knots.ordered.size
    readout = jnp.concatenate([knots.slope, knots.offset]).T.astype(jnp.float32)
    # The upper side is `1 - lower map`, so its error is that of the map around 1 - estimate.
    centres = jnp.stack([estimate[:, 0], 1 - estimate[:, 1]], -2).astype(jnp.float32)

    def some_groups(groups: Array) -> Array:
        noises = [
            multipliers(jax.random.fold_in(key, number), with_units(rows).unit, groups)
            for number, rows in enumerate(samples)
        ]
        levels = [
            None if rows.level is None else rows.level.astype(jnp.float32)[:, None] * noise
            for rows, noise in zip(samples, noises, strict=True)
        ]
        drift = sum(level.sum(0) for level in levels if level is not None)

        def one_column(largest: Array, column: Array) -> tuple[Array, None]:
            arm, y = column // count, column % count
            terms = [
                threshold_terms(r, arm, r.cdf[arm, :, y][None], thresholds, y) for r in samples
            ]
            linear: Any = sum(
                matmul(jnp.array(linear_side(part), jnp.float32)[:, :, 0], noise)
                for part, noise in zip(terms, noises, strict=True)
            )

            def one_gamma(inputs: tuple[Array, Array, Array]) -> Array:
                gamma, centre, largest = inputs
                sums: Any = sum(
                    with_bins(partial(_fill, noise, level, bins), part, gamma[None], knots)
                    for part, noise, level in zip(terms, noises, levels, strict=True)
                )
                for side in (0, 1):
                    flat = linear[side, 0] + linear[side, 1] / gamma.astype(jnp.float32)
                    total = matmul(readout, sums[side])
                    total += readout[:, :1] * flat
                    largest = jnp.maximum(largest, jnp.abs(total - centre[side, :, None] * drift))
                return largest

            return jax.lax.map(one_gamma, (gammas, centres[arm, y], largest)), None

        zero = jnp.zeros((gammas.size, lams.size, groups.size * GROUP), jnp.float32)
        largest, _ = jax.lax.scan(one_column, varying_like(zero, gammas), jnp.arange(2 * count))
        return jnp.moveaxis(largest.reshape(*zero.shape[:2], -1, GROUP), 2, 0)

    rows_held = sum(rows.cdf.shape[1] for rows in samples)
    most = min(_GROUPS_PER_PASS, HELD_VALUES // (GROUP * rows_held))
    largest = jnp.moveaxis(map_chunks(some_groups, -(-draws // GROUP), most), 0, 2)
    return largest.reshape(gammas.size, lams.size, -1)[..., :draws]


@hardware.by_platform
def largest_errors(
    key: PRNGKeyArray,
    samples: Sequence[Rows],
    thresholds: Array,
    estimate: Float[Array, "2 2 Y G L"],
    gammas: Array,
    lams: Array,
    draws: int,
    product: bool = False,
    algorithm: Algorithm = "auto",
) -> Float[Array, "G L draws"]:
    """`multiplier_supremum` for any list of samples."""
    samples, thresholds, estimate, gammas, lams = varying_like(
        (samples, thresholds, estimate, gammas, lams), key
    )
    many = lams.size >= _MANY_LAMS and not hardware.accelerated()
    if use_bins(algorithm, lams, product) and (algorithm == "binned" or many):
        return _binned(key, samples, thresholds, estimate, gammas, lams, draws)
    return _direct(key, samples, thresholds, estimate, gammas, lams, draws, product)


@partial(jax.jit, static_argnames=("draws", "product", "algorithm"))
@standard_promotion
def multiplier_supremum(
    key: PRNGKeyArray,
    source: Source,
    target: Target,
    thresholds: Float[ArrayLike, " Y"],
    gammas: Float[ArrayLike, " G"],
    lams: Float[ArrayLike, " L"],
    known_propensity: bool = False,
    *,
    draws: int = 399,
    product: bool = False,
    algorithm: Algorithm = "auto",
    residual: Float[ArrayLike, "n1 Y"] | None = None,
) -> Float[Array, "G L draws"]:
    """Draws of the largest absolute error of `one_step` over arms, sides and thresholds.

    The two samples must be independent, and the target's weights sum to 1. A draw uses
    the same multipliers at every (Γ, Λ): take the maximum over the first two axes for a
    joint band. `critical_value` turns the draws into the band's half-width.
    """
    if draws < 1:
        raise ValueError(f"draws must be at least 1, got {draws}")
    study, population, cuts = both_samples(source, target, thresholds, known_propensity, residual)
    dtype = study.propensity.dtype
    grid = as_axis("gammas", gammas, dtype), as_axis("lams", lams, dtype)
    samples = study, population
    estimate = sum_samples(samples, cuts, *grid, product)
    largest = largest_errors(key, samples, cuts, estimate, *grid, draws, product, algorithm)
    return largest.astype(dtype)
