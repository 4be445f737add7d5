"""`fit`, `from_nuisances` and `load`: the three ways to get a `Fit`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..data.columns.outcomes import choose_horizon
from ..data.prepare import check_arms
from ..data.roles import Roles
from ..data.supplied import (
    Observations,
    Predictions,
    check_support,
    prepare_arrays,
)
from ..data.thresholds import check_thresholds
from ..engine.fitting import supplied_study
from ..engine.settings import Settings
from ..engine.weights.populations import MAX_RATIO, MIN_PROPENSITY
from ..errors import InputError, check_seed
from ..nuisance.plans import make_plan, uses_cells
from ..runtime.threads import computing
from . import pipeline, storage
from .fit import Fit, announce


def fit(
    source: Any,
    target: Any = None,
    *,
    outcome: str,
    treatment: str,
    covariates: Sequence[str],
    learner: Any = "auto",
    propensity: float | str | None = None,
    weights: str | None = None,
    target_weights: str | None = None,
    cluster: str | None = None,
    folds: int = 5,
    repeats: int = 1,
    thresholds: int | Sequence[float] = 181,
    seed: int = 0,
    treated: Any = None,
    categorical: Sequence[str] = (),
    sample: str | None = None,
    source_label: Any = None,
    missing: str = "error",
    support: tuple[float | None, float | None] | None = None,
    min_propensity: float = MIN_PROPENSITY,
    max_ratio: float = MAX_RATIO,
    balance: bool = True,
    counts: str | None = None,
    event: str | None = None,
    event_value: Any = None,
    horizon: float | None = None,
    population: str = "all",
    control: Any = None,
    strata: str | None = None,
    target_strata: str | None = None,
    target_cluster: str | None = None,
    target_outcome: str | None = None,
    competing: Any = None,
    outcome_value: Any = None,
    labels: Mapping[str, str] | None = None,
    units: str | None = None,
) -> Fit:
    """Check the data and cross-fit the nuisances, once for every (Γ, Λ).

    Args:
        source: the study, as a pandas or polars frame, a path, or a `File`.
        target: the population's covariates in any of those forms, or a `Summary` of them;
            without it, the study is its own target.
        outcome: the source's outcome column.
        treatment: its treatment column.
        covariates: columns of both tables.
        learner: "auto", "mlp", "linear", "cells", a learner object, a scikit-learn style estimator
            or a Flax module class; or a dict of these with the keys "cdf", "propensity",
            "density_ratio" and "censoring".
        propensity: P(treated | X) where the design fixes it: a number, or a column of
            both tables.
        weights: the source's survey-weight column.
        target_weights: the target's.
        cluster: the column that marks dependent rows, within each table that has it.
        folds: for cross-fitting.
        repeats: how many random splits to average over.
        thresholds: how many outcome quantiles to evaluate CDFs at, or the values to use;
            the observed extremes are added to those.
        seed: fixes the folds, the learners and the later draws.
        treated: the treatment's value in the treated arm, unless it is 1, true or yes.
        categorical: numeric covariates that are codes for categories.
        sample: in one stacked table, the column that marks each row's sample.
        source_label: its value on the study's rows; all other rows are the target.
        missing: "error", "drop" (the rows), "impute" (covariates, with an indicator),
            "impute_and_drop" (impute covariates, and drop rows that lack anything else), or
            "model" (impute covariates, and take outcomes to be missing at random).
        support: the outcome's known (low, high) limits, which replace infinite ones.
        min_propensity: estimated propensities are clipped to this in the weights; for an
            arm with less than half of the study, to that much less.
        max_ratio: estimated density ratios are clipped to this.
        balance: make each arm's weights match the population; False is the paper's estimator.
        counts: in a frequency table, the column of how many people each row stands for.
            Unlike `weights`, which are relative, counts add to the sample's size.
        event: for an outcome that is a time, the column that says whether it ended in the
            event. All other times are censored. CDISC's `CNSR` marks the event with 0.
        event_value: its value for the event, or a list, unless that is 1, true or yes.
        horizon: the last time that results reach; by default one that both arms support.
        population: "all"; or "treated" or "control", for that arm's own people.
        control: the treatment's value in the control arm. With more than two arms, give
            `treated` too; the others then only describe the population.
        strata: the source's survey strata, within which clusters are nested.
        target_strata: the target's.
        target_cluster: the target's clusters, if they have another column than `cluster`.
        target_outcome: the target's column with outcomes of untreated people, for
            `Fit.least_shift`. If it has the treatment too, only its controls count.
        competing: the value of `event`, or a list, that marks a competing event. Results are
            then about the event's cumulative incidence.
        outcome_value: for a binary outcome, the value or label that counts as 1, or a list.
        labels: your words for columns in titles, plots and reports, and with a key such as
            "arm:1" for values. By default a Stata, SAS, SPSS or R file's own labels are used.
        units: of the outcome, such as "days".

    Raises:
        InputError: a `ValueError` that names the column or setting, and the fix.
    """
    settings = Settings(
        learner=learner, folds=folds, repeats=repeats, thresholds=thresholds, support=support,
        horizon=horizon, population=population, balance=balance, min_propensity=min_propensity,
        max_ratio=max_ratio, seed=seed,
    )  # fmt: skip
    roles = Roles(
        outcome=outcome, treatment=treatment, covariates=covariates, categorical=categorical,
        treated=treated, control=control, propensity=propensity, event=event,
        event_value=event_value, weights=weights, target_weights=target_weights, counts=counts,
        cluster=cluster, target_cluster=target_cluster, strata=strata, target_strata=target_strata,
        target_outcome=target_outcome, sample=sample, source_label=source_label, missing=missing,
        competing=competing, outcome_value=outcome_value, labels=labels, units=units,
    )  # fmt: skip
    with computing():
        return announce(Fit(pipeline.run(pipeline.check(source, target, roles, settings))))


def from_nuisances(
    *,
    outcome: Any,
    treatment: Any,
    thresholds: Any,
    cdf: Any,
    propensity: Any,
    density_ratio: Any = None,
    target_cdf: Any = None,
    target_propensity: Any = None,
    known_propensity: bool = False,
    weights: Any = None,
    target_weights: Any = None,
    cluster: Any = None,
    target_cluster: Any = None,
    support: tuple[float | None, float | None] | None = None,
    seed: int = 0,
    event: Any = None,
    followed: Any = None,
) -> Fit:
    """A fit from your own out-of-fold predictions, which are used unclipped and unbalanced.

    Args:
        outcome: [n1].
        treatment: [n1], 0 or 1.
        thresholds: [Y], increasing. For quantiles they should span the outcomes.
        cdf: [2, n1, Y], P(outcome ≤ threshold | arm, X).
        propensity: [n1], P(treatment = 1 | X).
        density_ratio: [n1], of the target's covariates to the source's.
        target_cdf: [2, n0, Y], the same model at the target's covariates.
        target_propensity: [n0], likewise.
        known_propensity: whether the design fixes the propensity.
        weights: [n1] survey weights.
        target_weights: [n0] survey weights.
        cluster: [n1] labels.
        target_cluster: [n0] labels.
        support: the outcome's known (low, high) limits.
        seed: fixes the draws.
        event: [n1], for a censored time: 1 if it is the event's. The last threshold is then
            the horizon, and `cdf` is one less your predicted survival.
        followed: [n1, Y], with `event`: P(not censored before threshold | own arm, X).
    """
    cuts = check_thresholds(thresholds)
    seen = Observations(
        outcome=outcome,
        treatment=treatment,
        density_ratio=density_ratio,
        event=event,
        followed=followed,
    )
    source = Predictions(cdf=cdf, propensity=propensity, weights=weights, cluster=cluster)
    target = Predictions(
        cdf=target_cdf, propensity=target_propensity, weights=target_weights,
        cluster=target_cluster, prefix="target_",
    )  # fmt: skip
    (sample, labels, _), given = prepare_arrays(seen, source, target, cuts, known_propensity)
    check_arms(sample, 2, "treatment", "Give more data.")
    ends = check_support(support, sample.outcome[: sample.n_source])
    if event is not None:
        ends[0] = max(ends[0], 0)
        choose_horizon(sample, cuts[-1], "outcome", [])
    with computing():
        study = supplied_study(sample, cuts, *given, ends)
        return announce(Fit(replace(study, labels=labels, seed=check_seed(seed))))


def load(path: str | os.PathLike[str], *, learner: Any = None) -> Fit:
    """Open a fit that `Fit.save` wrote.

    Args:
        learner: the one given to `fit`, if it was your own estimator or module. Only
            subsampling, the bootstrap and `calibrate` need it.
    """
    study = storage.read(path)
    if learner is not None:
        old = study.needs_plan("learner=")
        plan = make_plan(learner, old.folds, old.repeats)
        if uses_cells(plan) != uses_cells(old):
            raise InputError("learner must be the one that this fit was made with.")
        study = replace(study, plan=replace(plan, columns=old.columns))
    return Fit(study)
