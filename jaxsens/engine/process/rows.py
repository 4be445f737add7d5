"""The CDF-bound process: rows with their final weights, and how their errors add up."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsens_kernels.score import Rows

from ...data.sample import Sample
from ...data.thresholds import Grid
from ...nuisance.crossfit import Nuisances
from ...nuisance.learners.cdfs import CompactCdfs
from ...runtime.arrays import Array, namespace, static
from ..weights import balance
from ..weights.balance import Balanced, Basis, Columns
from ..weights.populations import ESTIMATORS, Weighting, Weights, population_weight, raw_weights
from ..weights.unseen import chance_followed
from .errors import describe_errors


class Table(NamedTuple):
    """What the score needs of each row, besides its CDF.

    Attributes:
        level: weight on the envelope.
        weight: on the outcome's correction, in the row's own arm.
        propensity_residual_0: the coefficient of G_e in the control arm, and then the treated.
        arm: whose outcome the row shows, or -1.
    """

    propensity_0: Array
    propensity_1: Array
    level: Array
    weight: Array
    propensity_residual_0: Array
    propensity_residual_1: Array
    outcome: Array
    arm: Array


@dataclass(frozen=True, eq=False)
class Process:
    """Everything that estimates and bands need.

    Attributes:
        table: the fields of `Table`, stacked.
        below: [Y, n], in place of 1{Y ≤ y} for censored times.
        product: whether the envelope is the product relaxation.
        errors: None in a resample, which needs only estimates; so is `sizes`.
        kept: what has been computed once.
    """

    sample: Sample
    cdf: Array
    below: Array
    table: Array
    grid: Grid
    weighting: Weighting
    product: bool = False
    errors: Any = None
    sizes: Any = None
    kept: dict[str, Any] = field(default_factory=dict)

    @property
    def rows(self) -> Table:
        return Table(*self.table)

    @property
    def arm_weights(self) -> Array:
        """[arm, n], as the estimate uses them."""
        return self.rows.weight * self.sample.arms

    def unseen_weight(self, times: Array) -> Array:
        """[arm, time]: of a person with an event by then, whom the sample lacks by chance."""
        followed = chance_followed(self.sample, self.arm_weights, self.grid.thresholds, times)
        return self.sizes.grain[:, None] * self.sizes.design_effect / followed

    @property
    def plain(self) -> bool:
        """Whether errors are the rows' own scores, as the paper's kernels take them."""
        sample, weighting = self.sample, self.weighting
        extras = sample.stratum, sample.departure, self.below, weighting.focus
        return (
            not weighting.balance
            and all(extra is None for extra in extras)
            and not sample.several_arms
            and not isinstance(self.cdf, CompactCdfs)
        )

    def samples(self) -> tuple[Rows, ...]:
        """The rows in the kernels' form, which has no place for censoring or other populations."""
        xp, rows, sample = namespace(self.table), self.rows, self.sample
        e, cdf, source = self.table[:2], self.cdf.swapaxes(1, 2), sample.parts[0]
        parts = [
            Rows(cdf[:, part], e[:, part], unit=sample.unit[part] if sample.clustered else None)
            for part in sample.parts
        ]
        parts[-1] = parts[-1]._replace(level=rows.level[sample.parts[-1]])
        parts[0] = parts[0]._replace(
            outcome_weight=(rows.weight * xp.where(rows.arm == 1, e[1], e[0]))[source],
            treatment_weight=(
                rows.propensity_residual_1 / xp.where(sample.treatment == 1, e[0], -e[1])
            )[source],
            treatment=sample.treatment[source],
            outcome=rows.outcome[source],
        )
        return tuple(parts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Recipe:
    """From a sample and its nuisances to a process; every resample follows it too."""

    grid: Grid
    weighting: Weighting
    basis: Basis | None = None
    estimator: str = static(default="one_step")
    product: bool = static(default=False)


def _balance_arms(
    sample: Sample, nuisances: Nuisances, weights: Weights, basis: Basis
) -> tuple[Weights, list[tuple[Columns, Balanced]]]:
    own, fits = sample.weight * sample.in_subgroup, []
    fitted = [
        balance.fitted_columns(sample, nuisances, arm, weight)
        for arm, weight in enumerate(weights.arms)
    ]
    for arm, columns in enumerate(balance.basis_columns(sample, basis, fitted)):
        arguments = basis.penalty[arm], own * sample.arms[arm], weights.arms[arm], weights.level
        fits.append((columns, balance.balance(sample, columns, *arguments)))
    moved = weights.moved
    if sample.has_target and sample.propensity is None:
        arguments = basis.penalty[1], own * sample.in_source, moved, weights.level
        moved = balance.balance(sample, fits[1][0], *arguments).weight
    arms = namespace(moved).stack([fit.weight for _, fit in fits])
    return weights._replace(moved=moved, arms=arms), fits


def _table(sample: Sample, weights: Weights, recipe: Recipe) -> Array:
    xp, (on_outcome, on_propensity) = namespace(weights), ESTIMATORS[recipe.estimator]
    # A known propensity has no error to correct; among several arms, the control's is fitted.
    unknown = np.array([[sample.several_arms], [False]]) | (sample.propensity is None)
    given = sample.treatment == xp.arange(2)[:, None]
    propensity_residual = weights.moved * (given - weights.propensity) * unknown * on_propensity
    propensity_residual = propensity_residual * (recipe.weighting.focus is None)
    table = Table(
        propensity_0=weights.propensity[0],
        propensity_1=weights.propensity[1],
        level=weights.level,
        weight=weights.arms.sum(0) * on_outcome,
        propensity_residual_0=propensity_residual[0],
        propensity_residual_1=propensity_residual[1],
        outcome=sample.outcome,
        arm=xp.where(sample.arms.any(0) & bool(on_outcome), sample.treatment, -1),
    )
    return xp.stack(table, dtype=float)


def make_process(
    sample: Sample,
    nuisances: Nuisances,
    recipe: Recipe,
    with_errors: bool = True,
    raw: Weights | None = None,
) -> Process:
    """Weigh the rows; the large CDF array is not copied. `raw` saves working those out again."""
    sample = sample.repeated(nuisances.cdf.shape[2] // sample.size)
    weights = raw or raw_weights(sample, nuisances.probabilities, recipe.weighting)
    fits: list[tuple[Columns, Balanced]] = []
    if recipe.basis is not None and recipe.estimator != "plug_in":
        weights, fits = _balance_arms(sample, nuisances, weights, recipe.basis)
    below = None if nuisances.censored is None else nuisances.censored.below
    parts = sample, nuisances.cdf, below, _table(sample, weights, recipe), recipe.grid
    if not with_errors:
        return Process(*parts, recipe.weighting, recipe.product)
    whole = population_weight(sample, nuisances.probabilities, recipe.weighting.focus)
    errors, sizes = describe_errors(sample, weights, fits, whole, ESTIMATORS[recipe.estimator][0])
    return Process(*parts, recipe.weighting, recipe.product, errors, sizes)
