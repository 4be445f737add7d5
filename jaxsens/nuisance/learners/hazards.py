"""Discrete-time hazards: each arm's own baseline, times a risk that a learner gives.

The risk may differ between a few periods, so hazards need not be proportional.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime.arrays import Array, namespace
from ...runtime.blocks import tabulate
from ...runtime.control import each, loop
from ...runtime.random import Key
from ..folds import Task
from ..spells import Spells, flat_risks
from .regression import poisson

_MOST_RISK = 8.0  # On the log scale.


def proportional_risks(x: Array, spells: Spells, weight: Array) -> Array:
    """Log risks [n, arm, period]: a regression that the arms share, and each one's departure."""
    xp, flat = namespace(x), flat_risks(spells)

    def share(state: tuple[Array, Array]) -> tuple[Array, Array]:
        exposure = spells.expected(flat + state[0][:, None, None], weight).sum(1) / xp.exp(state[0])
        return poisson(x, spells.event, exposure, weight).clip(-6, 6), state[1] + 1

    # The baseline depends on the risks, so the shared fit is made twice.
    shared = flat + loop(lambda s: s[1] < 2, share, (flat[:, 0, 0], 0))[0][:, None, None]
    expected, arms = spells.expected(shared, weight).sum(1), spells.arm == np.arange(2)[:, None]
    own = each(lambda weight: poisson(x, spells.event, expected, weight), arms * weight)
    return (shared + own.T[..., None]).clip(-_MOST_RISK, _MOST_RISK)


def fit_hazards(
    key: Key,
    task: Task,
    spells: Spells,
    risks: Callable[[Key, Array, Array], tuple[Array, Any]],
    heavy: bool = False,
) -> tuple[Array, Any]:
    """Out-of-fold hazards [2, step, n]. `risks` gives a fold's log risks, and values to stack."""
    xp = namespace(spells)

    def one_fold(key: Key, weight: Array, own: Array) -> tuple[Array, Any]:
        log_risk, other = risks(key, weight, own)
        log_risk = log_risk.clip(-_MOST_RISK, _MOST_RISK)
        return log_risk, (spells.baseline(log_risk, weight)[1].astype(np.float32), other)

    log_risk, (baseline, others) = task.each_fold(key, one_fold, heavy)
    baseline = xp.moveaxis(baseline, 0, -1)

    def predict(rows: slice) -> Array:
        risk = xp.exp(xp.moveaxis(log_risk[rows], 0, -1))
        return -xp.expm1(-baseline[..., task.fold[rows]] * risk[:, spells.period])

    return tabulate(predict, (2, spells.period.size, task.fold.size), task.x), others
