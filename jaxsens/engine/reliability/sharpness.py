"""Whether the held-out CDFs are calibrated given the covariates.

If they are not, bounds err outward: they stay valid, but a frontier breaks too soon.
"""

from dataclasses import replace

import numpy as np

from ...nuisance.folds import Task, effective
from ...nuisance.terms.finder import Finder
from ...runtime.arrays import Array, matmul, namespace
from ...runtime.control import each, maybe
from ..study import Study
from ..weights.residuals import CdfResiduals, cdf_residuals
from .rules import Rule

_MATERIAL = 0.05  # A share of the residuals' variance.
_CLEAR = 25.0  # In χ², beyond what the search spent.
_ROUNDS = 2


def _test(study: Study) -> Rule:
    sample, repeats = study.sample, study.repeated.size // study.sample.size
    xp, size = namespace(sample), sample.n_source
    if not sample.x.shape[1] or not maybe(sample.x.any()):
        return Rule(xp.zeros(2, bool), xp.zeros(2))
    own = (sample.weight * sample.in_subgroup * sample.arms)[:, :size]
    if study.weighting.focus is not None and not sample.transported:
        # Γ does not act on the arm whose own people are the population.
        own = own * (np.arange(2)[:, None] != study.weighting.focus)
    rows, treated = slice(0, size * repeats, repeats), sample.treatment[:size] == 1
    arms = [cdf_residuals(study.repeated, study.nuisances, arm, rows, own[arm]) for arm in (0, 1)]
    left = CdfResiduals(*(xp.where(treated, *parts[::-1]) for parts in zip(*arms, strict=True)))
    weight = effective(own.sum(0), (0 * sample.weight + sample.people)[:size])
    task = Task(
        x=xp.column_stack([sample.x[:size], 4 * left.fitted - 2]).astype(np.float32),
        weight=weight, rows=size, size=size, cell=None, fold=None, holdout=None, folds=1, cells=1,
        unit=sample.unit[:size] if sample.clustered else None, units=sample.units[0],
    ).discounted(left.location)  # fmt: skip
    finder = Finder(replace(task, weight=task.weight.astype(np.float32)), treated)
    weight, some = finder.task.weight, finder.rows

    def explained(residual: Array) -> tuple[Array, Array]:
        residual = residual / xp.sqrt(matmul(weight, residual**2) / weight.sum() + 1e-12)
        fitted, predictor = finder.fit((), residual, weight, rounds=_ROUNDS)
        after = residual - xp.where(treated, predictor[1], predictor[0])
        gain = matmul(weight[some], (residual**2 - after**2)[some]) - 2 * fitted.spent
        return gain, gain / weight[some].sum()

    gain, share = each(explained, xp.stack([left.location, left.spread]), batched=False)
    return Rule((gain > _CLEAR) & (share > _MATERIAL), share)


def sharpness(study: Study) -> Rule:
    """For the CDF's location and its spread; with the share of each error that can be explained."""
    if "sharpness" not in study.kept:
        study.kept["sharpness"] = _test(study)
    return study.kept["sharpness"]
