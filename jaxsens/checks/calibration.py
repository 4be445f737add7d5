"""The Γ and Λ that it would take to cover leaving out an observed covariate.

The fitted models are asked about target rows whose covariate U is replaced by values from
similar source rows. Averaging over those values gives the models without U, with none of
the noise of a second fit. docs/choosing.md defines both benchmarks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..data.table import plain
from ..errors import InputError, check_share
from ..inference.study import Study
from ..nuisance.crossfit import Plan, Tasks, make_tasks, predict
from ..nuisance.folds import Outcome
from ..nuisance.learners import uses_cells
from ..results.tables import Calibration
from ..runtime.compiling import pipelined
from ..runtime.progress import track
from ..runtime.random import make_key

_ROWS, _DONORS, _GROUPS_PER_FIT = 200, 40, 4
_DECILES = np.linspace(0, 1, 11)


def _groups(study: Study, covariates: Any) -> dict[str, np.ndarray]:
    """Each group's name and encoded columns."""
    names = [column.covariate for column in study.columns]
    if covariates is None or isinstance(covariates, str):
        covariates = list(dict.fromkeys(names)) if covariates is None else [covariates]
    if not isinstance(covariates, Mapping):
        covariates = {" + ".join(map(str, np.atleast_1d(group))): group for group in covariates}
    groups = {}
    for title, group in covariates.items():
        members = np.zeros(len(names), bool)
        for name in map(str, np.atleast_1d(group)):
            found = [n == name if name in names else plain(n) == plain(name) for n in names]
            if not any(found):
                listed = ", ".join(map(repr, dict.fromkeys(names)))
                raise InputError(f"{name!r} is not a covariate of this fit. Choose from {listed}.")
            members |= found
        groups[str(title)] = members
    if not groups or not all(members.any() for members in groups.values()):
        raise InputError("Name at least one covariate, in every group, to calibrate against.")
    return groups


def _evenly(weight: np.ndarray, count: int) -> np.ndarray:
    """`count` positions spread evenly over the weight."""
    total = np.cumsum(weight)
    return np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])


def _variants(study: Study, rows: np.ndarray, members: np.ndarray) -> np.ndarray:
    """[row, donor, d]: each row with the group's values from source rows that predict alike."""
    x, weight = study.sample.x, study.of_source(study.sample.weight)
    source = study.of_source(x).astype(float)
    centre = weight @ source
    rest, left_out = (source - centre)[:, ~members], source[:, members]
    ridge = np.eye(rest.shape[1]) / len(source)
    slopes = np.linalg.solve(rest.T * weight @ rest + ridge, rest.T * weight @ left_out)
    order = np.lexsort(left_out.T[::-1])
    expected, near = (rest @ slopes)[order], min(max(len(source) // 10, _DONORS), len(source))
    variants = np.repeat(x[rows, None], _DONORS, axis=1)
    for variant, wanted in zip(variants, (x[rows] - centre)[:, ~members] @ slopes, strict=True):
        distance = ((expected - wanted) ** 2).sum(1)
        # All ties are kept, and donors spread over the neighbours' values, to limit noise.
        pool = order[distance <= np.partition(distance, near - 1)[near - 1] * (1 + 1e-9) + 1e-12]
        variant[:, members] = left_out[pool[_evenly(weight[pool], _DONORS)]]
    return variants


def _ask(
    study: Study, plan: Plan, tasks: Tasks, rows: np.ndarray, x: np.ndarray
) -> list[np.ndarray]:
    """The CDF, propensity and ratio at `x`, by the models that did not see each of `rows`."""
    size, extra = study.sample.size, len(x)

    def grow(values: Any) -> Any:
        return np.pad(np.asarray(values), (0, extra))

    pooled = tasks.pooled
    x, cell = np.concatenate([pooled.x, x]), grow(pooled.cell)
    if uses_cells(plan):
        cell = np.unique(x, axis=0, return_inverse=True)[1].ravel().astype(np.int32)
    fold = np.concatenate([pooled.fold, np.asarray(pooled.fold)[rows]])
    shared: dict[str, Any] = {
        "x": x,
        "cell": cell,
        "fold": fold,
        "holdout": grow(pooled.holdout),
        "cells": int(cell.max()) + 1,
    }
    source, pooled = (
        jax.device_put(replace(t, weight=grow(t.weight), **shared)) for t in tasks[:2]
    )
    outcome = Outcome._make([*map(grow, tasks.outcome[:3]), tasks.outcome.cuts])
    grown = Tasks(source, pooled, outcome, grow(tasks.treated), grow(tasks.in_target), tasks.keys)
    known = None if study.sample.propensity is None else np.full(size + extra, 0.5)
    work = partial(predict, plan, grown, known, study.sample.has_target)
    cdf, e, ratio = map(np.asarray, pipelined(work) if plan.on_device else work())
    return [part.astype(float) for part in (cdf[:, size:].swapaxes(0, 1), e[size:], ratio[size:])]


def _confounding(e: np.ndarray, low: float) -> np.ndarray:
    """The odds ratio of each donor's propensity to the row's mean, as a factor of at least 1."""
    e = e.clip(max(low, 1e-6), 1 - max(low, 1e-6))
    mean = e.mean(1, keepdims=True)
    return np.asarray(np.exp(np.abs(np.log(e / (1 - e) * (1 - mean) / mean))))


def _shift(cdf: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Each row's largest likelihood ratio over both arms and the source's deciles."""
    ratio = ratio + 1e-300
    source, target = (
        cdf.mean(1),
        np.einsum("rd,rday->ray", ratio / ratio.sum(1, keepdims=True), cdf),
    )
    pairs = zip(*(curves.reshape(-1, cdf.shape[-1]) for curves in (source, target)), strict=True)
    mass = np.diff(
        [np.interp(_DECILES[1:-1], np.r_[0, s, 1], np.r_[0, t, 1]) for s, t in pairs],
        prepend=0,
        append=1,
    )
    return np.asarray(
        np.exp(np.abs(np.log(np.maximum(10 * mass, 1e-6))).reshape(len(cdf), -1).max(1))
    )


def calibrate(
    study: Study, covariates: Sequence[Any] | Mapping[str, Any] | str | None, level: float
) -> Calibration:
    """Benchmarks for each group of covariates."""
    plan, level = study.needs_plan("calibrate"), check_share("quantile", level)
    groups, sample = _groups(study, covariates), study.sample
    population = np.random.default_rng(study.seed).permutation(
        np.arange(sample.size)[sample.parts[-1]]
    )
    rows = population[_evenly(sample.weight[population], _ROWS)]
    names, table = list(groups), []
    per_fit = min(len(names), _GROUPS_PER_FIT)
    with jax.enable_x64(True):
        tasks = make_tasks(make_key(study.seed, 0), 0, sample, study.thresholds, plan.folds)
        for start in track(range(0, len(names), per_fit), "Calibrating"):
            some = names[start : start + per_fit]
            variants = [_variants(study, rows, groups[name]) for name in some]
            # Padding keeps one shape, so the learners compile once.
            x = np.concatenate(variants + variants[:1] * (per_fit - len(some))).reshape(
                -1, sample.x.shape[1]
            )
            answers = _ask(study, plan, tasks, np.tile(np.repeat(rows, _DONORS), per_fit), x)
            shaped = (part.reshape(per_fit, _ROWS, _DONORS, *part.shape[1:]) for part in answers)
            for name, cdf, e, ratio in zip(some, *shaped, strict=False):
                sizes = _confounding(e, study.min_propensity), _shift(cdf, ratio)
                table.append((name, *(round(float(np.quantile(v, level)), 6) for v in sizes)))
    notes = ["With a known propensity, each covariate benchmark's Γ is 1."] * (
        sample.propensity is not None
    )
    notes += ["With no target sample, each covariate benchmark's Λ is 1."] * (not sample.has_target)
    title = f"Bias from leaving out each covariate ({level:g} quantile over the target)"
    return Calibration(
        pd.DataFrame(table, columns=["covariate", "gamma", "lam"]),
        title,
        study.outcome,
        tuple(notes),
    )
