"""The Γ and Λ that it would take to cover leaving out an observed covariate.

The fitted models are asked about target rows whose covariate U is replaced by values from
similar source rows. Averaging over those values gives the models without U, with none of
the noise of a second fit. docs/choosing.md defines both benchmarks.
"""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ..data.columns.decode import find_covariate
from ..engine.study import Study
from ..errors import InputError, check_share
from ..nuisance.crossfit import Plan, fit_outcome, fit_probabilities, make_task, split_keys
from ..nuisance.learners.cdfs import whole_table
from ..nuisance.plans import uses_cells
from ..results.tables import Calibration
from ..runtime.progress import track
from .reliability import verdict

_ROWS, _DONORS, _POOL = 200, 40, 20_000
_ASKED_VALUES = 1 << 25
_DECILES = np.arange(1, 10) / 10
_LEAST_MASS = 1e-3


def _groups(study: Study, covariates: Any) -> dict[str, np.ndarray]:
    """Each group's name and encoded columns."""
    columns = study.labels.columns
    names = [column.covariate for column in columns]
    if covariates is None or isinstance(covariates, str):
        covariates = list(dict.fromkeys(names)) if covariates is None else [covariates]
    if not isinstance(covariates, Mapping):
        covariates = {" + ".join(map(str, np.atleast_1d(group))): group for group in covariates}
    groups = {
        str(title): np.isin(
            names, [find_covariate(columns, str(name)) for name in np.atleast_1d(group)]
        )
        for title, group in covariates.items()
    }
    if not groups or not all(members.any() for members in groups.values()):
        raise InputError("Name at least one covariate, in every group, to calibrate against.")
    return groups


def _evenly(weight: np.ndarray, count: int) -> np.ndarray:
    """`count` positions spread evenly over the weight."""
    total = np.cumsum(weight)
    return np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])


def _variants(study: Study, rows: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[row, donor, d]: each row with the group's values from source rows that predict alike.

    Unusual values are taken more often than they occur, so that a rare one is not missed.
    The [row, donor] weights undo that.
    """
    x, n = study.sample.x, study.sample.n_source
    some = np.random.default_rng(0).permutation(n)[:_POOL]
    source, weight = (
        x[some].astype(float),
        study.sample.weight[some] / study.sample.weight[some].sum(),
    )
    centre = weight @ source
    rest, left_out = (source - centre)[:, ~members], source[:, members]
    ridge = np.eye(rest.shape[1]) / len(source)
    slopes = np.linalg.solve(rest.T * weight @ rest + ridge, rest.T * weight @ left_out)
    order = np.lexsort(left_out.T[::-1])
    unusual = np.abs(left_out - centre[members]).sum(1)
    expected, near = (rest @ slopes)[order], min(max(len(source) // 10, _DONORS), len(source))
    variants, weights = np.repeat(x[rows, None], _DONORS, axis=1), np.empty((rows.size, _DONORS))
    weight, unusual, left_out = weight[order], unusual[order], left_out[order]
    for k, wanted in enumerate((x[rows] - centre)[:, ~members] @ slopes):
        distance = ((expected - wanted) ** 2).sum(1)
        # All ties are kept, and donors spread over the neighbours' values, to limit noise.
        pool = distance <= np.partition(distance, near - 1)[near - 1] * (1 + 1e-9) + 1e-12
        own, odd = weight[pool], unusual[pool]
        boost = 1 + odd / (own @ odd / own.sum() + 1e-12)
        chosen = _evenly(own * boost, _DONORS)
        variants[k][:, members], weights[k] = left_out[pool][chosen], 1 / boost[chosen]
    return variants, weights / weights.sum(1, keepdims=True)


class _Answers(NamedTuple):
    """The models' values, by distinct question; `which` is the question of each [row, donor]."""

    cdf: Any
    propensity: np.ndarray
    ratio: np.ndarray
    which: np.ndarray


def _ask(study: Study, plan: Plan, rows: np.ndarray, x: np.ndarray) -> _Answers:
    """At `x`, by the models that did not see each of `rows`."""
    sample = study.sample
    # Donors come in order of their values, so a question that is asked again comes next.
    fresh = np.r_[True, (x[1:] != x[:-1]).any(1)]
    fresh[::_DONORS] = True
    rows, x, which = rows[fresh], x[fresh], np.cumsum(fresh) - 1
    asked = slice(sample.size, None)
    every = np.r_[np.arange(sample.size), rows]
    # The questions go in as further target rows with no weight.
    x, cell = np.concatenate([sample.x, x]), sample.cell[every]
    if uses_cells(plan):
        cell = np.unique(x, axis=0, return_inverse=True)[1].ravel()
    shared: dict[str, Any] = {"x": x, "cell": cell, "cells": int(cell.max()) + 1}
    weight = np.pad(sample.weight, (0, rows.size))
    grown = sample.take(every, weight=weight, departure=None, **shared)

    def one_split(number: int) -> tuple[Any, ...]:
        keys = split_keys((study.seed, 0), number)
        task = make_task(keys[0], sample, plan)
        task = replace(
            task, weight=np.pad(task.weight, (0, rows.size)), fold=task.fold[every],
            holdout=task.holdout[every], unit=None if task.unit is None else task.unit[every],
            networks=dict(study.networks), **shared,
        )  # fmt: skip
        e, ratio, _ = fit_probabilities(keys[2:], plan, task, replace(grown, observed=None))
        e, ratio = e[:, asked], ratio[asked]
        if not sample.transported:
            return None, e, ratio
        cdf = fit_outcome(keys[1], plan, task, grown, study.thresholds, compact=True)[0]
        return whole_table(cdf, asked).copy(), e, ratio

    splits, total = plan.splits_for(sample), one_split(0)
    for number in range(1, splits):
        total = jax.tree.map(operator.iadd, total, one_split(number))
    cdf, e, ratio = jax.tree.map(lambda values: operator.itruediv(values, splits), total)
    if sample.departure is not None:
        ratio = _summary_ratio(study, x[asked])
    return _Answers(cdf, e, ratio, which.reshape(-1, _DONORS))


def _upper(size: np.ndarray, weight: np.ndarray, level: float) -> float:
    """The factor below which `level` of all the bias lies, from sizes on the log scale.

    A covariate that is rare and strong puts half of its bias on the few who have it.
    """
    if not (weight * size).any():
        return 1.0
    found = np.quantile(size.ravel(), level, weights=(weight * size).ravel(), method="inverted_cdf")
    return round(float(np.exp(found)), 6)


def _confounding(study: Study, e: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The log odds ratio of each donor's propensity to the row's mean, in the worse arm."""
    low = max(min(study.weighting.floors), 1e-6)
    e = e.clip(low, 1 - low)
    mean = (e * weight).sum(-1, keepdims=True)
    return np.asarray(np.abs(np.log(e / (1 - e) * (1 - mean) / mean)).max(0))


def _averaged(cdf: np.ndarray, which: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """[row, arm, Y]: the mean CDF over each row's donors, whose questions are in one run."""
    first, last = which[0, 0], which[-1, -1]
    share = np.bincount(which.ravel() - first, (weight / weight.sum(1, keepdims=True)).ravel())
    sums = np.add.reduceat(cdf[..., first : last + 1] * share, which[:, 0] - first, -1)
    return np.moveaxis(sums, -1, 0)


def _shift(found: _Answers, weight: np.ndarray) -> np.ndarray:
    """Each row's largest log likelihood ratio over both arms and about ten ranges of outcomes.

    The ranges end at thresholds, so a rare value, such as a binary outcome's, is one alone.
    """
    moved = weight * found.ratio[found.which] + 1e-300
    source, target = (_averaged(found.cdf, found.which, w) for w in (weight, moved))
    inner = np.where((source > _LEAST_MASS) & (source < 1 - _LEAST_MASS), source, np.inf)
    place = np.abs(inner[..., None] - _DECILES).argmin(2)
    here, there = (
        np.diff(np.take_along_axis(c, place, 2), prepend=0, append=1) for c in (source, target)
    )
    sizes = np.abs(np.log(np.maximum(there, 1e-9) / np.maximum(here, 1e-9)))
    return np.asarray(np.where(here > _LEAST_MASS, sizes, 0).max((1, 2)))


def _summary_ratio(study: Study, x: np.ndarray) -> np.ndarray:
    """A summary's tilt at new rows. Its log is linear in the covariates and their squares."""
    sample = study.sample
    ratio = study.nuisances.probabilities.density_ratio[:: study.repeated.size // sample.size]

    def features(x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(x)), x, x.astype(float) ** 2])

    return np.asarray(
        np.exp(
            features(x) @ np.linalg.lstsq(features(sample.x), np.log(ratio + 1e-12), rcond=None)[0]
        )
    )


def calibrate(
    study: Study, covariates: Sequence[Any] | Mapping[str, Any] | str | None, level: float
) -> Calibration:
    """Benchmarks for each group of covariates."""
    plan, level = study.needs_plan("calibrate"), check_share("quantile", level)
    groups, sample = _groups(study, covariates), study.sample
    order = np.random.default_rng(study.seed).permutation(sample.size)
    rows = order[_evenly(study.raw_weights.level.reshape(sample.size, -1).sum(1)[order], _ROWS)]
    names, table = list(groups), []
    per_fit = max(
        _ASKED_VALUES // (_ROWS * _DONORS * max(study.thresholds.size, sample.x.shape[1])), 1
    )
    for start in track(range(0, len(names), per_fit), "Calibrating"):
        some = names[start : start + per_fit]
        variants, weights = zip(
            *(_variants(study, rows, groups[name]) for name in some), strict=True
        )
        x = np.concatenate(variants).reshape(-1, sample.x.shape[1])
        found = _ask(study, plan, np.tile(np.repeat(rows, _DONORS), len(some)), x)
        for name, weight, which in zip(
            some, weights, np.split(found.which, len(some)), strict=True
        ):
            gamma = lam = 1.0
            if sample.propensity is None:
                sizes = _confounding(study, found.propensity[:, which], weight)
                gamma = _upper(sizes, weight, level)
            if sample.transported:
                lam = _upper(_shift(found._replace(which=which), weight), np.ones(_ROWS), level)
            table.append((name, gamma, lam))
    notes = ["With a known propensity, each covariate benchmark's Γ is 1."] * (
        sample.propensity is not None
    )
    notes += ["With no target sample, each covariate benchmark's Λ is 1."] * (
        not sample.transported
    )
    title = f"Bias from leaving out each covariate ({level:g} quantile of that bias)"
    title += ", for the cumulative incidence" * (sample.competing is not None)
    frame, reasons = (
        pd.DataFrame(table, columns=["covariate", "gamma", "lam"]),
        verdict(study).reasons,
    )
    return Calibration(frame, title, study.labels, (*reasons, *notes), reasons, True)
