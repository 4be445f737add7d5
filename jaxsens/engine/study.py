"""All that a fit knows. It works out its grid, weights and process when first asked for them."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..data.labels import Labels
from ..data.sample import Sample
from ..data.thresholds import Grid, make_grid
from ..errors import InputError
from ..nuisance.crossfit import Nuisances, Plan
from ..nuisance.folds import Stage
from ..runtime.arrays import Array
from ..runtime.blocks import with_weight
from .process.rows import Process, Recipe, make_process
from .weights.balance import Basis
from .weights.candidates import Pool, make_pool
from .weights.populations import Weighting, Weights, raw_weights
from .weights.selection import choose_basis


def outcome_rows(sample: Sample, horizon: Array) -> Array:
    """The rows that show their outcome's value: for times, that of the event by the horizon."""
    if sample.event is None:
        return sample.seen
    return sample.seen & sample.event & (sample.outcome <= horizon)


def placing_rows(sample: Sample, horizon: Array) -> Array:
    """The rows that place the thresholds. Competing events are steps of the hazards too."""
    return outcome_rows(replace(sample, event=sample.ended), horizon)


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """The sample, its nuisances and the settings behind them.

    Attributes:
        support: the outcome's declared limits, or ∓∞.
        plan: None when the user supplied the nuisances.
        basis: None unless the weights are balanced.
        interpolate: whether quantiles may lie between thresholds, as they do unless the user
            chose those.
        widest: `widest_units`, where the sample is traced and cannot show them.
        notes: what reading and fitting had to say. Checks add theirs to these.
        networks: trained weights, so that `calibrate` need not train them again.
        stages: the learners' held-out losses.
        kept: what has been worked out once, for all questions.
    """

    sample: Sample
    nuisances: Nuisances
    support: Array
    labels: Labels = Labels()
    weighting: Weighting
    plan: Plan | None = None
    basis: Basis | None = None
    interpolate: bool = False
    widest: tuple[int, ...] = ()
    seed: int = 0
    notes: tuple[str, ...] = ()
    networks: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    stages: tuple[Stage, ...] = ()
    kept: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def thresholds(self) -> Array:
        return self.nuisances.thresholds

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

    @property
    def grid(self) -> Grid:
        if "grid" not in self.kept:
            sample, everyone = self.sample, self.sample.weight * self.sample.seen
            weight = everyone * outcome_rows(sample, self.thresholds[-1])
            rows = with_weight(weight)
            parts = sample.outcome[rows], weight[rows], sample.arms[:, rows]
            people = 1.0 if sample.count is None else sample.count[rows]
            grid = make_grid(self.thresholds, *parts, self.support, people, self.interpolate)
            # Atoms are shares of everyone, and not of those whose event was seen.
            self.kept["grid"] = grid._replace(atom=grid.atom * weight.sum() / everyone.sum())
        return self.kept["grid"]

    @property
    def pool(self) -> Pool:
        if "pool" not in self.kept:
            self.kept["pool"] = make_pool(self.repeated, self.nuisances)
        return self.kept["pool"]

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
        basis = choose_basis(self.repeated, self.nuisances, self.raw_weights, self.pool)
        study = replace(self, basis=basis)
        study.kept["pool"] = self.pool
        return study

    def recipe(self, estimator: str = "one_step", product: bool = False) -> Recipe:
        return Recipe(self.grid, self.weighting, self.basis, estimator, product)

    def process(self, estimator: str = "one_step", product: bool = False) -> Process:
        """The usual one is kept; ablations are made anew."""
        make = partial(make_process, self.sample, self.nuisances)
        if estimator != "one_step" or product:
            return make(self.recipe(estimator, product))
        if "process" not in self.kept:
            self.kept["process"] = make(self.recipe(), raw=self.raw_weights)
        process: Process = self.kept["process"]
        return process
