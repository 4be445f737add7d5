"""`Model`: a fit as a pytree."""

import operator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import jax
import numpy as np

from ..data.sample import Sample
from ..nuisance.crossfit import Nuisances, Plan
from ..nuisance.learners.cdfs import whole_table
from ..runtime import entries
from ..runtime.arrays import Array, static
from .limits.resample import widest_units
from .process.rows import Process, Recipe
from .reliability import rules
from .reliability.sharpness import sharpness
from .study import Study


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model:
    """Data with its nuisances, final weights and verdict. Only what is listed here is public.

    Attributes:
        thresholds: the outcome values at which CDFs are evaluated. The last may repeat.
        failed: for each rule of `reliable`, by its name, whether it fails.
    """

    failed: dict[str, Array]
    _sample: Sample
    _nuisances: Nuisances
    _support: Array
    _recipe: Recipe
    _process: tuple[Any, ...]
    _plan: Plan | None = static()
    _widest: tuple[int, ...] = static()
    _dtype: np.dtype = static()

    @classmethod
    def of(cls, study: Study, valid: Array = np.True_, dtype: Any = np.float64) -> "Model":
        process, plan, sample = study.process(), study.plan, study.sample
        plan = plan and (plan.to_trace(sample.x.shape[1]) or plan)
        failed = {name: rule.failed.any() for name, rule in rules.apply(study).items()}
        return cls(
            failed={"invalid_input": ~valid, **failed},
            _sample=sample,
            _nuisances=study.nuisances._replace(cdf=whole_table(study.nuisances.cdf)),
            _support=study.support,
            _recipe=study.recipe(),
            _process=(process.table, process.errors, process.sizes),
            _plan=plan and replace(plan, folds=plan.folds_for(sample)),
            _widest=study.widest or widest_units(sample),
            _dtype=np.dtype(dtype),
        )

    @property
    def thresholds(self) -> Array:
        return self._nuisances.thresholds

    @property
    def reliable(self) -> Array:
        """Whether no rule fails. Each result has its own verdict too."""
        return ~reduce(operator.or_, self.failed.values())

    @property
    def sharp(self) -> Array:
        """False if the fitted CDFs are clearly wrong: bounds are then valid, but too wide."""
        return entries.call(_sharp, self)

    def _study(self) -> Study:
        recipe, nuisances, (table, errors, sizes) = self._recipe, self._nuisances, self._process
        study = Study(
            sample=self._sample, nuisances=nuisances, support=self._support,
            weighting=recipe.weighting, plan=self._plan, basis=recipe.basis, widest=self._widest,
        )  # fmt: skip
        below = nuisances.censored and nuisances.censored.below
        parts = study.repeated, nuisances.cdf, below, table, recipe.grid, recipe.weighting
        study.kept.update(grid=recipe.grid, process=Process(*parts, False, errors, sizes))
        return study

    def __repr__(self) -> str:
        return (
            f"Model(rows={self._sample.weight.shape[-1]}, thresholds={self.thresholds.shape[-1]})"
        )


def _sharp(model: Model) -> Array:
    return ~sharpness(model._study()).failed.any()
