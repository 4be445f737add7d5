"""The estimated CDF-bound process, and the quantile bounds read from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsens_kernels.bands import quantile_index
from jaxsens_kernels.grid import sum_samples
from jaxsens_kernels.score import Rows

from ..data.sample import Sample
from ..data.thresholds import Grid
from ..nuisance.crossfit import Nuisances
from ..runtime.compiling import compiled

# Factors on the outcome's correction and on the propensity's.
ESTIMATORS = {"one_step": (1.0, 1.0), "no_propensity": (1.0, 0.0), "plug_in": (0.0, 0.0)}


class Weighting(NamedTuple):
    """How nuisances become weights."""

    min_propensity: Any
    max_ratio: Any
    corrections: tuple[Any, Any]


class Process(NamedTuple):
    """Everything that estimates and multiplier bands need.

    Attributes:
        grain: in each arm, the weight of a typical row; one over its effective size.
        propensity: each arm's mean probability.
        freedom: the smaller arm's effective number of independent units, less one.
    """

    samples: tuple[Rows, ...]
    grid: Grid
    grain: Array
    propensity: Array
    freedom: Array


class Query(NamedTuple):
    """What is asked. It is traced, so new values at the same shapes compile nothing."""

    taus: Any
    gammas: Any
    lams: Any
    alpha: Any
    null: Any = 0.0

    def pairs(self) -> tuple[Array, Array]:
        """Γ and Λ at each of the P = G × L pairs."""
        return jnp.repeat(self.gammas, self.lams.size), jnp.tile(self.lams, self.gammas.size)

    def with_origin(self) -> tuple[Array, Array]:
        """The Γ and Λ grids with a final 1, so that the last pair assumes no bias."""
        return jnp.append(self.gammas, 1), jnp.append(self.lams, 1)


class Estimate(NamedTuple):
    """The process at the pairs asked for. Side 0, the lower CDF, gives the upper quantile.

    Attributes:
        curves: the raw one-step estimates, [arm, side, Y, P].
        origin: the same at (1, 1), [arm, Y].
        crossing: where each rearranged curve reaches τ, [arm, side, T, P].
        quantiles: the bounds there, widened where needed to hold the estimate at (1, 1).
    """

    curves: Array
    origin: Array
    crossing: Array
    quantiles: Array


@compiled("repeats", profile="light")
def _weigh(
    sample: Sample, propensity: Array, ratio: Array, weighting: Weighting, repeats: int
) -> tuple[list[dict[str, Any]], Array, Array, Array]:
    def spread(values: Array) -> Array:
        return jnp.repeat(values, repeats)

    weight, treatment = spread(sample.weight) / repeats, spread(sample.treatment)
    e = jnp.clip(
        propensity.astype(weight.dtype), weighting.min_propensity, 1 - weighting.min_propensity
    )
    e, n = jnp.stack([1 - e, e]), sample.n_source * repeats
    # A row's repeats count as one unit, so they are averaged and not taken for new data.
    unit = spread(sample.unit) if sample.clustered or repeats > 1 else None
    balanced = (weight * jnp.minimum(ratio, weighting.max_ratio))[:n]
    fields: list[dict[str, Any]] = [
        {"propensity": e[:, rows], "unit": None if unit is None else unit[rows]}
        for rows in (slice(0, n), slice(n, None))[: len(sample.units)]
    ]
    fields[-1]["level"] = weight[n:] if sample.has_target else weight
    fields[0].update(
        outcome_weight=balanced * weighting.corrections[0],
        treatment_weight=balanced * weighting.corrections[1] * (sample.propensity is None),
        treatment=treatment[:n],
        outcome=spread(sample.outcome)[:n],
    )
    arms = jnp.where(treatment[:n] == jnp.arange(2)[:, None], balanced / e[:, :n], 0)
    total = jnp.maximum(arms.sum(1), 1e-12)
    by_row = arms.reshape(2, -1, repeats).sum(-1)
    by_unit = jax.ops.segment_sum(by_row.T, sample.unit[: sample.n_source], sample.units[0])
    effective_units = total**2 / jnp.maximum((by_unit**2).sum(0), 1e-24)
    grain = (by_row**2).sum(1) / total * weighting.corrections[0]
    return fields, grain, (arms * e[:, :n]).sum(1) / total, effective_units.min() - 1


def make_process(sample: Sample, nuisances: Nuisances, grid: Grid, weighting: Weighting) -> Process:
    """Clip the nuisances and weigh the rows; the large CDF arrays are not copied."""
    repeats = nuisances.propensity.shape[0] // sample.size
    fields, *summary = _weigh(sample, *nuisances[1:], weighting, repeats)
    rows = (Rows(cdf, **part) for cdf, part in zip(nuisances.cdfs, fields, strict=True))
    return Process(tuple(rows), grid, *summary)


def small_sample(critical: Array, freedom: Array) -> Array:
    """A normal critical value, widened to Student's for few effective units (Fisher's series)."""
    c, nu = critical, jnp.maximum(freedom, 2)
    widened = c + (c**3 + c) / (4 * nu) + (5 * c**5 + 16 * c**3 + 3 * c) / (96 * nu**2)
    return widened * jnp.sqrt(1 + 1 / nu)


@compiled("product", profile="scatter")
def estimate(process: Process, query: Query, product: bool) -> Estimate:
    """Evaluate and invert the process."""
    cuts = process.grid.thresholds
    full = sum_samples(process.samples, cuts, *query.with_origin(), product)
    curves, origin = full[..., :-1, :-1].reshape(2, 2, cuts.size, -1), full[:, 0, :, -1, -1]
    index = quantile_index(curves, query.taus, 2)
    middle = quantile_index(origin, query.taus)[..., None]
    ordered = jnp.stack([jnp.maximum(index[:, 0], middle), jnp.minimum(index[:, 1], middle)], 1)
    return Estimate(curves, origin, index, process.grid.ceiling[ordered + 1])


def least_difference(first: Array, second: Array) -> Array:
    """`first - second`, or -∞ when both are unbounded the same way."""
    return jnp.where(jnp.isinf(first) & (first == second), -jnp.inf, first - second)


def effect_range(low: Array, high: Array) -> Array:
    """[lower or upper, ...] effects, from [arm, side, ...] low and high values of quantiles."""
    least = least_difference(low[::-1, 1], high[:, 0])
    return jnp.stack([least[0], -least[1]])


def hull(fitted: Estimate) -> Array:
    """The estimated bounds on the quantile effect, [lower or upper, T, P]."""
    return effect_range(fitted.quantiles, fitted.quantiles)


def margin(bounds: Array, null: Array) -> Array:
    """κ: how far inside [lower, upper] the null lies; negative when it is outside."""
    return jnp.minimum(bounds[1] - null, null - bounds[0])
