"""A methods paragraph with this run's settings."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ...engine.options import FRONTIER_DRAWS, USUAL_DRAWS, Options
from ...engine.study import Study
from ...nuisance.plans import in_words
from . import participants
from .record import versions

if TYPE_CHECKING:
    from ..findings import Findings

CITATION = "Pengyun Wang, Nested Sensitivity Envelopes for Transported Quantile Treatment Effects"
_LEARNERS = {
    "auto": "penalised regression, to which steps, curves, products and a neural network were "
    "added as far as the data supported them",
    "linear": "penalised linear and logistic regression",
    "mlp": "neural networks",
    "cells": "frequencies within each combination of covariates",
}
_ESTIMATORS = {
    "one_step": "the one-step estimator",
    "plug_in": "the plug-in estimator",
    "no_propensity": "the one-step estimator without its propensity term",
}
_DRAWS = {
    "multiplier": "multiplier draws",
    "subsample": "refitted subsamples",
    "bootstrap": "refitted bootstrap samples",
}


def _listed(words: Any) -> str:
    *rest, last = words
    return f"{', '.join(rest)} and {last}" if rest else str(last)


def _values(values: Any) -> str:
    values = np.unique(values)
    if values.size > 6:
        return f"{values.size} values from {values[0]:g} to {values[-1]:g}"
    return _listed(f"{value:g}" for value in values)


def _fitting(study: Study) -> Iterator[str]:
    sample, labels, plan = study.sample, study.labels, study.plan
    names = dict.fromkeys(labels.title(column.covariate) for column in labels.columns)
    if plan is None:
        yield "The models' out-of-fold predictions were supplied to it."
    else:
        yield f"We adjusted for {_listed(names) if names else 'no covariates'}."
        models = ["the outcome's conditional distribution"]
        models += ["the propensity score"] * (sample.propensity is None)
        models += ["the ratio of the target's covariate density to the study's"] * sample.has_target
        models += ["censoring"] * (study.horizon is not None)
        models += ["the chance of a missing outcome"] * (sample.observed is not None)
        learner, splits = in_words(plan), f", averaged over {plan.repeats} splits"
        yield (
            f"We estimated {_listed(models)} by {_LEARNERS.get(learner, learner)}, cross-fitted in "
            f"{plan.folds} folds{splits * (plan.repeats > 1)}."
        )
    if sample.propensity is not None:
        yield "The propensity score was known by design."
    if study.weighting.balance:
        yield "Each arm's weights were adjusted to balance its covariates with the population's."
    if study.horizon is not None:
        yield "Censoring was taken to be independent of the event, given arm and covariates."
    if sample.observed is not None:
        yield "Outcomes were taken to be missing at random."
    lost = participants.rows(study).sum()
    for count, why in ((lost.dropped, "dropped"), (lost.trimmed, "trimmed for lack of overlap")):
        if count:
            yield f"Of the rows, {count:,} {'was' if count == 1 else 'were'} {why}."


def _limits(findings: "Findings") -> Iterator[str]:
    settings, sample = findings.record.settings, findings.study.sample
    options = Options(**{name: settings[name] for name in ("alpha", "method", "draws")})
    design = [r.role for r in findings.study.labels.readings if "weight" in r.role]
    design = ["survey weights"] * bool(design) + ["clusters"] * sample.clustered
    design += ["strata"] * (sample.stratum is not None)
    scope = "at all (Γ, Λ) at once" if settings["joint"] else "at each (Γ, Λ)"
    band = "Wald intervals, each for one level"
    band = band if settings["band"] == "wald" else f"a {settings['band']} band over all the levels"
    yield (
        f"The {findings.record.level} confidence limits hold {scope}, and come from "
        f"{options.draw_count(USUAL_DRAWS):,} {_DRAWS[options.method]} (seed "
        f"{findings.study.seed if settings.get('draws_seed') is None else settings['draws_seed']})"
        f"{f', allowing for {_listed(design)}' if design else ''}; for quantile effects they use "
        f"{band}."
    )
    if findings.frontier is not None:
        yield (
            "A breakdown value is the least Γ or Λ at which the bounds on an effect include its "
            f"null value; its lower limit comes from {options.draw_count(FRONTIER_DRAWS):,} draws."
        )
    if findings.scope:
        yield findings.scope


def paragraph(findings: "Findings") -> str:
    study, settings, frame = findings.study, findings.record.settings, findings.qte.to_frame()
    bounds = "bounds from the product relaxation"
    bounds = "sharp bounds" if settings["relaxation"] == "nested" else bounds
    opening = (
        f"We bounded the effects of {participants.arm_names(study)[1]}, against "
        f"{participants.arm_names(study)[0]}, on {study.labels.measure} in "
        f"{participants.population(study)}, with jaxsens {versions()['jaxsens']} ({CITATION}). "
        "The model lets hidden confounding change the odds of treatment by a factor of up to Γ, "
        "and lets the population's outcome density, given the covariates, differ from the study's "
        f"by a factor of up to Λ. We estimated {bounds} with {_ESTIMATORS[settings['estimator']]} "
        f"at Γ = {_values(frame.gamma)} and Λ = {_values(frame.lam)}, on {study.thresholds.size} "
        "outcome thresholds."
    )
    counted = participants.event(study, settings["risk_at"])
    event = [f"The event was {counted}."] * bool(counted)
    doubt = ["The software's checks marked results as not reliable."] * (not findings.reliable)
    return " ".join([opening, *event, *_fitting(study), *_limits(findings), *doubt])
