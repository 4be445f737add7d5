"""`fit`, `from_nuisances` and `load`: the three ways to get a `Fit`."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..checks.overlap import overlap_warnings
from ..data.arrays import check_support, check_thresholds, prepare_arrays
from ..data.prepare import Roles, check_arms, prepare
from ..data.thresholds import choose_thresholds
from ..errors import AnalysisWarning, InputError, check_count, check_number, check_seed
from ..inference.study import Study
from ..nuisance.crossfit import MAX_RATIO, MIN_PROPENSITY, Nuisances, cross_fit
from ..nuisance.learners import make_plan, uses_cells
from ..runtime import limits
from ..runtime.random import make_key
from . import storage
from .fit import Fit


def _names(names: Any) -> tuple[Any, ...]:
    return (names,) if isinstance(names, str) else () if names is None else tuple(names)


def _finish(study: Study) -> Fit:
    notes = (*study.warnings, *overlap_warnings(study))
    for note in notes:
        warnings.warn(note, AnalysisWarning, stacklevel=3)
    return Fit(replace(study, warnings=notes))


def fit(
    source: Any,
    target: Any = None,
    *,
    outcome: str,
    treatment: str,
    covariates: Sequence[str],
    learner: Any = "mlp",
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
) -> Fit:
    """Check the data and cross-fit the nuisances, once for every (Γ, Λ).

    Args:
        source: the study, as a pandas or polars frame, a path, or a `File`.
        target: the population's covariates; without it, the study is its own target.
        outcome: the source's outcome column.
        treatment: its treatment column.
        covariates: columns of both tables.
        learner: "mlp", "linear", "cells", a learner object, a scikit-learn style estimator
            or a Flax module class; or a dict of these with the keys "cdf", "propensity"
            and "density_ratio".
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
        missing: "error", "drop" (the rows), "impute" (covariates, with an indicator), or
            "impute_and_drop" (impute covariates, and drop rows that lack anything else).
        support: the outcome's known (low, high) limits, which replace infinite ones.
        min_propensity: estimated propensities are clipped this far from 0 and 1.
        max_ratio: estimated density ratios are clipped to this.

    Raises:
        InputError: a `ValueError` that names the column or setting, and the fix.
    """
    plan, seed = make_plan(learner, folds, repeats), check_seed(seed)
    if not 0 < check_number("min_propensity", min_propensity) < 0.5:
        raise InputError(
            f"min_propensity must lie strictly between 0 and 0.5; got {min_propensity}."
        )
    if check_number("max_ratio", max_ratio) < 1:
        raise InputError(f"max_ratio must be at least 1; got {max_ratio}.")
    cuts = check_thresholds(thresholds) if np.ndim(thresholds) else None
    count = (
        check_count("thresholds", thresholds, 2, limits.MAX_THRESHOLDS)
        if cuts is None
        else cuts.size
    )
    roles = Roles(
        outcome, treatment, _names(covariates), _names(categorical), treated, propensity,
        weights, target_weights, cluster, sample, source_label, missing,
    )  # fmt: skip
    data, columns, rows, notes = prepare(source, target, roles, uses_cells(plan))
    check_arms(data, max(folds, 2), treatment, "Use fewer folds, or more data.")
    y, weight = data.outcome[: data.n_source], data.weight[: data.n_source]
    ends = check_support(support, y)
    cuts = (
        choose_thresholds(y, weight, count)
        if cuts is None
        else np.union1d(cuts, [y.min(), y.max()])
    )
    size, fix = data.size * repeats * cuts.size, "Use fewer thresholds or repeats."
    limits.check_size("Rows × repeats × thresholds", size, limits.MAX_CDF_VALUES, fix)

    with jax.enable_x64(True):
        nuisances = jax.device_get(cross_fit(make_key(seed, 0), data, cuts, plan, outermost=True))
    if not all(np.isfinite(values.sum()) for values in jax.tree.leaves(nuisances)):
        raise InputError("The learner predicted NaN. Check its settings, or try learner='linear'.")
    clipping = float(min_propensity) if propensity is None else 0.0, float(max_ratio)
    names = str(outcome), str(treatment)
    return _finish(
        Study(data, nuisances, cuts, ends, plan, columns, rows, *names, seed, *clipping, notes)
    )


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
) -> Fit:
    """A fit from your own out-of-fold predictions, which are used unclipped.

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
    """
    given, cuts = dict(locals()), check_thresholds(thresholds)
    (data, columns, rows, _), *arrays = prepare_arrays(given, cuts, known_propensity)
    check_arms(data, 2, "treatment", "Give more data.")
    ends = check_support(support, data.outcome[: data.n_source])
    nuisances = Nuisances._make(arrays)
    return _finish(Study(data, nuisances, cuts, ends, None, columns, rows, seed=check_seed(seed)))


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
        study = replace(study, plan=plan)
    return Fit(study)
