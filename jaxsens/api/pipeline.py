"""The path of a fit: tables, then checked arrays, then nuisances, then balanced weights."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ..data.columns.outcomes import choose_horizon
from ..data.prepare import Prepared, check_arms, prepare
from ..data.roles import Roles
from ..data.sample import Sample
from ..data.supplied import Supplied, check_support
from ..data.thresholds import choose_thresholds
from ..engine.study import Study
from ..engine.weights.populations import Weighting, arm_floors, raw_weights
from ..errors import InputError
from ..nuisance.censoring import augment, event_spells
from ..nuisance.crossfit import Nuisances, Probabilities, cross_fit
from ..nuisance.plans import uses_cells
from ..runtime import limits
from .settings import Settings


@dataclass(frozen=True)
class Job:
    """Checked data and settings. All that can be refused has been, and nothing is fitted yet."""

    prepared: Prepared
    settings: Settings
    support: np.ndarray
    horizon: float | None

    @property
    def _seen(self) -> np.ndarray:
        """The rows whose outcomes place the thresholds."""
        sample = self.prepared.sample
        events = True if self.horizon is None else sample.event & (sample.outcome <= self.horizon)
        return np.asarray(sample.arms.any(0) & events)

    def thresholds(self, weights: np.ndarray) -> np.ndarray:
        """Where to evaluate CDFs, so that each row of `weights` gets its share."""
        y, given = self.prepared.sample.outcome[self._seen], self.settings.thresholds
        ends = [y.min(), y.max() if self.horizon is None else self.horizon]
        ends = list(self.support) if ends[0] == ends[1] and self.horizon is None else ends
        if np.ndim(given):
            return np.union1d(given if self.horizon is None else given[given < self.horizon], ends)
        count = max(given - (self.horizon is not None), 2)
        return np.union1d(choose_thresholds(y, weights[:, self._seen], count), ends)

    @property
    def threshold_count(self) -> int:
        given = self.settings.thresholds
        if np.ndim(given):
            return int(given.size)
        return min(given, np.unique(self.prepared.sample.outcome[self._seen]).size + 1)


def check(source: Any, target: Any, roles: Roles, settings: Settings) -> Job:
    if settings.horizon is not None and roles.event is None:
        raise InputError("horizon needs event=, the column that says how each time ended.")
    if settings.population != "all" and (target is not None or roles.sample is not None):
        raise InputError(
            f"population={settings.population!r} is about the study's own people, so it cannot "
            "have a target too. Leave out one of them."
        )
    prepared = prepare(source, target, roles, uses_cells(settings.plan))
    sample, notes, horizon = prepared.sample, list(prepared.notes), None
    check_arms(sample, max(settings.folds, 2), roles.treatment, "Use fewer folds, or more data.")
    support = check_support(settings.support, sample.outcome[sample.arms.any(0)])
    if (seen := sample.outcome[sample.arms.any(0)]).min() == seen.max() and not (
        np.isfinite(support).all() and support[0] < support[1] and seen[0] in support
    ):
        raise InputError(
            f"Outcome {roles.outcome!r} is the same in every row. Check the column. If it marks an "
            "event that no one had, or everyone, declare its two values with support= (--support)."
        )
    if sample.event is not None:
        horizon, support[0] = (
            choose_horizon(sample, settings.horizon, roles.outcome, notes),
            max(support[0], 0),
        )
    job = Job(prepared._replace(notes=tuple(notes)), settings, support, horizon)
    size, fix = (
        sample.size * settings.repeats * job.threshold_count,
        "Use fewer thresholds or repeats.",
    )
    limits.check_size("Rows × repeats × thresholds", size, limits.MAX_CDF_VALUES, fix)
    return job


def _weighting(sample: Sample, settings: Settings) -> Weighting:
    # What the design or a summary fixes is not an estimate, so it is not clipped.
    floors = arm_floors(sample, settings.min_propensity if sample.propensity is None else 0)
    most = float(settings.max_ratio) if sample.departure is None else np.inf
    return Weighting(
        floors=floors,
        max_ratio=most,
        population=settings.population,
        balance=bool(settings.balance),
    )


def run(job: Job) -> Study:
    (sample, labels, notes), settings = job.prepared, job.settings
    plan, weighting = replace(settings.plan, columns=labels.columns), _weighting(sample, settings)

    def place(probabilities: Probabilities) -> np.ndarray:
        _refuse_nan(probabilities)
        moved = raw_weights(sample, probabilities, weighting).arms
        return job.thresholds(np.r_[sample.weight * sample.arms, moved])

    said = list(notes)
    networks: dict[str, np.ndarray] = {}
    nuisances = cross_fit((settings.seed, 0), sample, place, plan, said, networks)
    _refuse_nan(nuisances)
    return Study(
        sample=sample, nuisances=nuisances, support=job.support, labels=labels, weighting=weighting,
        plan=plan, seed=settings.seed, notes=tuple(dict.fromkeys(said)), networks=networks,
        interpolate=not np.ndim(settings.thresholds),
    ).balanced()  # fmt: skip


def _refuse_nan(predictions: Any) -> None:
    if not all(np.isfinite(values.sum()) for values in jax.tree.leaves(predictions)):
        raise InputError("The learner predicted NaN. Check its settings, or try learner='linear'.")


def supplied_nuisances(sample: Sample, thresholds: np.ndarray, given: Supplied) -> Nuisances:
    censored = None
    if given.followed is not None:
        choose_horizon(sample, thresholds[-1], "outcome", [])
        alive = 1 - np.where(sample.treatment == 1, given.cdf[1], given.cdf[0]).astype(float)
        before = np.pad(alive[:-1], ((1, 0), (0, 0)), constant_values=1)
        hazard = (1 - alive / np.maximum(before, 1e-12)).clip(0, 1)
        censored = augment(event_spells(sample, thresholds), hazard, given.followed)
    probabilities = Probabilities(
        np.stack([1 - given.propensity, given.propensity]), given.density_ratio
    )
    return Nuisances(thresholds, given.cdf, probabilities, censored)
