"""Discrete-time hazards: each arm's own baseline, times a risk that a learner gives.

The risk may differ between a few periods, so hazards need not be proportional.
"""

from collections.abc import Callable

import numpy as np

from ...runtime.random import Key
from ..folds import Task
from ..spells import Spells, flat_risks
from .regression import poisson

_MOST_RISK = 8.0  # On the log scale.


def proportional_risks(x: np.ndarray, spells: Spells, weight: np.ndarray) -> np.ndarray:
    """Log risks [n, arm, period]: a regression that the arms share, and each one's departure."""
    log_risk = flat_risks(spells)
    # The baseline depends on the risks, so the shared fit is made twice.
    for _ in range(2):
        exposure = spells.expected(log_risk, weight).sum(1) / np.exp(log_risk[:, 0, 0])
        log_risk[:] = poisson(x, spells.event, exposure, weight).clip(-6, 6)[:, None, None]
    expected = spells.expected(log_risk, weight).sum(1)
    for arm in (0, 1):
        log_risk[:, arm] += poisson(x, spells.event, expected, weight * (spells.arm == arm))[
            :, None
        ]
    return log_risk.clip(-_MOST_RISK, _MOST_RISK)


def fit_hazards(
    key: Key,
    task: Task,
    spells: Spells,
    risks: Callable[[Key, np.ndarray, np.ndarray], np.ndarray],
    heavy: bool = False,
) -> np.ndarray:
    """Out-of-fold hazards [2, step, n], where `risks` gives one fold's log risks."""

    def one_fold(key: Key, weight: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_risk = risks(key, weight, own).clip(-_MOST_RISK, _MOST_RISK)
        return log_risk, spells.baseline(log_risk, weight)[1].astype(np.float32)

    log_risk, baseline = task.each_fold(key, one_fold, heavy)
    baseline = np.moveaxis(baseline, 0, -1)

    def predict(rows: slice) -> np.ndarray:
        risk = np.exp(np.moveaxis(log_risk[rows], 0, -1))
        return -np.expm1(-baseline[..., task.fold[rows]] * risk[:, spells.period])

    return np.asarray(task.tabulate(predict, spells.period.size))
