"""All that a fit knows, as NumPy arrays and plain values."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..data.encode import Column
from ..data.sample import Sample
from ..data.thresholds import Grid, make_grid
from ..errors import InputError, check_choice
from ..nuisance.crossfit import Nuisances, Plan
from .process import ESTIMATORS, Process, Weighting, make_process


@dataclass(frozen=True, eq=False)
class Study:
    """The sample, its nuisances and the settings behind them.

    Attributes:
        plan: None when the user supplied the nuisances.
        rows: how many rows of each table were used.
        outcome: the outcome's name; `treatment` is the treatment's.
    """

    sample: Sample
    nuisances: Nuisances
    thresholds: np.ndarray
    support: np.ndarray
    plan: Plan | None
    columns: tuple[Column, ...]
    rows: tuple[int, ...]
    outcome: str = "outcome"
    treatment: str = "treatment"
    seed: int = 0
    min_propensity: float = 0.0
    max_ratio: float = np.inf
    warnings: tuple[str, ...] = ()

    @property
    def repeats(self) -> int:
        return 1 if self.plan is None else self.plan.repeats

    def of_source(self, values: Any) -> np.ndarray:
        return np.asarray(values[: self.sample.n_source])

    def first_split(self, values: Any) -> np.ndarray:
        """Per-row nuisances of the first repeat."""
        return np.asarray(values[:: self.repeats])

    def needs_plan(self, what: str) -> Plan:
        if self.plan is None:
            raise InputError(
                f"{what} refits the nuisances, which from_nuisances cannot do. Use jaxsens.fit."
            )
        return self.plan

    def grid(self) -> Grid:
        outcome, weight = map(self.of_source, (self.sample.outcome, self.sample.weight))
        return make_grid(self.thresholds, outcome, weight, self.support)

    def weighting(self, estimator: str) -> Weighting:
        check_choice("estimator", estimator, ESTIMATORS)
        return Weighting(self.min_propensity, self.max_ratio, ESTIMATORS[estimator])

    def process(self, estimator: str = "one_step") -> Process:
        """Call it within a float64 scope."""
        weighting = self.weighting(estimator)
        return make_process(self.sample, jax.device_put(self.nuisances), self.grid(), weighting)

    def atoms(self, least: float = 0.02) -> tuple[np.ndarray, np.ndarray]:
        """Repeated outcome values with at least this share of the source, and their shares."""
        outcome, weight = map(self.of_source, (self.sample.outcome, self.sample.weight))
        values, inverse, counts = np.unique(outcome, return_inverse=True, return_counts=True)
        mass = np.bincount(inverse, weight)
        found = (counts > 1) & (mass >= least)
        return values[found], mass[found]
