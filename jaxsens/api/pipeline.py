"""The path of a fit: tables, then checked arrays, then nuisances, then balanced weights."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ..data.columns.outcomes import choose_horizon
from ..data.prepare import Prepared, check_arms, prepare
from ..data.roles import Roles
from ..data.supplied import check_support
from ..engine.fitting import fit_study
from ..engine.settings import Settings
from ..engine.study import Study, placing_rows
from ..errors import InputError
from ..nuisance.folds import Stage
from ..nuisance.learners.cdfs import CompactCdfs
from ..nuisance.plans import uses_cells
from ..runtime import limits


@dataclass(frozen=True)
class Job:
    """Checked data and settings. All that can be refused has been, and nothing is fitted yet."""

    prepared: Prepared
    settings: Settings
    support: np.ndarray
    horizon: float | None

    @property
    def threshold_count(self) -> int:
        given = self.settings.thresholds
        if np.ndim(given):
            return int(given.size)
        sample = self.prepared.sample
        return min(given, np.unique(sample.outcome[placing_rows(sample, self.horizon)]).size + 1)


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
    if sample.event is not None or not settings.plan.compact:
        limits.check_size("Rows × repeats × thresholds", size, limits.MAX_CDF_VALUES, fix)
    return job


def run(job: Job) -> Study:
    (sample, labels, notes), settings = job.prepared, job.settings
    plan, said = replace(settings.plan, columns=labels.columns), list(notes)
    networks: dict[str, np.ndarray] = {}
    stages: list[Stage] = []
    about = sample, settings, plan, job.support, job.horizon
    study = fit_study((settings.seed, 0), *about, notes=said, networks=networks, stages=stages)
    fitted = study.nuisances
    if isinstance(fitted.cdf, CompactCdfs):
        fitted = fitted._replace(cdf=fitted.cdf.parameters._replace(cuts=None))
    if not all(np.isfinite(values.sum()) for values in jax.tree.leaves(fitted)):
        raise InputError("The learner predicted NaN. Check its settings, or try learner='linear'.")
    notes = tuple(dict.fromkeys(said))
    study = replace(study, labels=labels, notes=notes, networks=networks, stages=tuple(stages))
    return study.balanced()
