"""All that a fit knows, as NumPy arrays and plain values."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.labels import Labels
from ..data.sample import Sample
from ..data.thresholds import Grid, make_grid
from ..errors import InputError
from ..nuisance.crossfit import Nuisances, Plan
from .process.rows import Process, Recipe, make_process
from .weights.balance import Basis
from .weights.populations import Weighting, Weights, raw_weights
from .weights.selection import choose_basis


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """The sample, its nuisances and the settings behind them.

    Attributes:
        support: the outcome's declared limits, or ∓∞.
        plan: None when the user supplied the nuisances.
        basis: None unless the weights are balanced.
        interpolate: whether quantiles may lie between thresholds, as they do unless the user
            chose those.
        notes: what reading and fitting had to say. Checks add theirs to these.
        networks: trained weights, so that `calibrate` need not train them again.
        kept: what has been worked out once, for all questions.
    """

    sample: Sample
    nuisances: Nuisances
    support: np.ndarray
    labels: Labels
    weighting: Weighting
    plan: Plan | None = None
    basis: Basis | None = None
    interpolate: bool = False
    seed: int = 0
    notes: tuple[str, ...] = ()
    networks: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    kept: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def thresholds(self) -> np.ndarray:
        return np.asarray(self.nuisances.thresholds)

    @property
    def horizon(self) -> float | None:
        """For censored times, the last one that results reach."""
        return None if self.sample.event is None else float(self.thresholds[-1])

    @cached_property
    def repeated(self) -> Sample:
        """The sample, with a row for each row of the nuisances."""
        return self.sample.repeated(self.nuisances.cdf.shape[2] // self.sample.size)

    @cached_property
    def raw_weights(self) -> Weights:
        """Before any balancing."""
        return raw_weights(self.repeated, self.nuisances.probabilities, self.weighting)

    @cached_property
    def grid(self) -> Grid:
        sample, seen = self.sample, self.sample.arms.any(0)
        if sample.event is not None:
            seen = seen & sample.event & (sample.outcome <= self.horizon)
        parts = sample.outcome[seen], sample.weight[seen], sample.arms[:, seen]
        people = 1.0 if sample.count is None else sample.count[seen]
        grid = make_grid(self.thresholds, *parts, self.support, people, self.interpolate)
        # Atoms are shares of everyone, and not of those whose event was seen.
        return grid._replace(atom=grid.atom * parts[1].sum() / (sample.weight @ sample.arms.any(0)))

    def needs_plan(self, what: str, why: str = "refits the nuisances") -> Plan:
        if self.plan is None:
            raise InputError(
                f"{what} {why}, so a fit from from_nuisances cannot do it. Use jaxsens.fit."
            )
        return self.plan

    def balanced(self) -> "Study":
        """With the basis that its weights call for, if they are to be balanced."""
        if not self.weighting.balance:
            return self
        return replace(self, basis=choose_basis(self.repeated, self.nuisances, self.raw_weights))

    def recipe(self, estimator: str = "one_step", product: bool = False) -> Recipe:
        return Recipe(self.grid, self.weighting, self.basis, estimator, product)

    def process(self, estimator: str = "one_step", product: bool = False) -> Process:
        """The usual one is kept; ablations are made anew."""
        if estimator != "one_step" or product:
            return make_process(self.sample, self.nuisances, self.recipe(estimator, product))
        if "process" not in self.kept:
            self.kept["process"] = make_process(self.sample, self.nuisances, self.recipe())
        process: Process = self.kept["process"]
        return process

    def atoms(self, least: float = 0.02) -> tuple[np.ndarray, np.ndarray]:
        """Repeated outcome values with at least this share of the source, and their shares."""
        sample, seen = self.sample, self.sample.arms.any(0)
        total = sample.weight @ seen
        seen = seen & (True if sample.event is None else sample.event)
        values, inverse = np.unique(sample.outcome[seen], return_inverse=True)
        counts, mass = (
            np.bincount(inverse, v[seen]) for v in (seen * sample.people, sample.weight / total)
        )
        found = (counts > 1) & (mass >= least)
        return values[found], mass[found]
