"""Any scikit-learn style estimator as a learner. It runs on the host, one fold at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...runtime import random
from ...runtime.arrays import sigmoid
from ...runtime.progress import track
from ...runtime.random import Key
from ..folds import Outcome, Task
from ..spells import PERIODS, Spells, flat_risks
from . import conventions
from .cdfs import Parameters
from .hazards import fit_hazards
from .regression import logistic, mean
from .residual_tables import residual_table

_KNOTS = 15
_INNER_FOLDS = 3
_MISCALIBRATED = 9.2  # The 99th percentile of χ² with two degrees of freedom.

# Called as predict(y, weights, rows to predict, fold).
Predictor = Callable[[np.ndarray, np.ndarray, np.ndarray, int], np.ndarray]


def is_estimator(learner: Any) -> bool:
    if isinstance(learner, type) or not hasattr(learner, "fit"):
        return False
    # Some, such as stacks, show `predict` only once they are fitted.
    return any(
        hasattr(type(learner), m) or hasattr(learner, m) for m in ("predict", "predict_proba")
    )


def _recalibrated(task: Task, label: np.ndarray, chance: np.ndarray, name: str) -> np.ndarray:
    """The chances; if the labels contradict them, refitted on their log odds out of fold."""
    odds = np.log(chance.clip(1e-3, 1) / (1 - chance).clip(1e-3, 1)).astype(np.float32)
    task = task.discounted(label)
    again = task.each_fold((0,), lambda _, w, own: (logistic(odds[:, None], label, w), None))[0]
    before, after = (task.weight @ np.logaddexp(0, np.where(label, -v, v)) for v in (odds, again))
    if 2 * (before - after) < _MISCALIBRATED:
        return chance
    task.notes.append(
        f"{name}'s probabilities for the {task.name} did not match the data, as happens with "
        "class weights or overfitting, so they were recalibrated out of fold."
    )
    return np.asarray(sigmoid(again.astype(float)))


@dataclass(frozen=True, eq=False)
class Adapter:
    """Wraps an estimator, which is cloned for each fit and never changed."""

    estimator: Any

    @property
    def name(self) -> str:
        return type(self.estimator).__name__

    def _predict(self, x: Any, y: np.ndarray, weight: np.ndarray, query: Any, seed: int) -> Any:
        model = conventions.fresh_copy(self.estimator, seed)
        weights = {} if np.allclose(weight, 1) else {"sample_weight": weight}
        if weights:
            conventions.accept_weights(model)
        with conventions.plain_routing():
            model.fit(x, y, **weights)
        if not conventions.is_classifier(model):
            return np.ravel(model.predict(query))
        if not hasattr(model, "predict_proba"):
            raise InputError(
                f"{self.name} is a classifier without predict_proba, and its classes are not "
                "probabilities. Wrap it in CalibratedClassifierCV, or use one that has them."
            )
        return np.asarray(model.predict_proba(query))[:, 1]

    def _predictor(self, key: Key, task: Task) -> Predictor:
        from ...data.columns.decode import decode  # It loads pandas, which the engine does not.

        levelled = {column.covariate for column in task.columns if column.level is not None}
        table = decode(task.x, task.columns, conventions.wants_categories(self.estimator, levelled))
        # Other objects get an array, which they can index as they like.
        x = table if hasattr(self.estimator, "get_params") else table.to_numpy()
        seeds = random.bits(key, task.folds) >> 1

        def predict(y: np.ndarray, weight: np.ndarray, rows: np.ndarray, fold: int) -> np.ndarray:
            used = weight > 0
            if not rows.any() or not used.any() or np.ptp(y[used]) == 0 or not task.columns:
                return np.full(rows.sum(), mean(y, weight) if used.any() else 0.5)
            try:
                found = self._predict(x[used], y[used], weight[used], x[rows], int(seeds[fold]))
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"{self.name} failed on the {task.name}, in fold {fold + 1} of {task.folds}: "
                    f"{type(error).__name__}: {error}"
                ) from error
            return np.asarray(found, float)

        return predict

    def _probabilities(self, predict: Predictor, task: Task, label: np.ndarray) -> np.ndarray:
        out = np.zeros(label.shape)
        for k in range(task.folds):
            rows = task.fold == k
            out[rows] = predict(label.astype(int), task.training_weight(k), rows, k)
        return _recalibrated(task, label, out.clip(0, 1), self.name)

    def probability(self, key: Key, task: Task, label: np.ndarray) -> np.ndarray:
        return self._probabilities(self._predictor(key, task), task, label)

    def cdf(self, key: Key, task: Task, outcome: Outcome) -> np.ndarray | Parameters:
        classifies = conventions.is_classifier(self.estimator)
        fit = self._by_classification if classifies else self._by_regression
        return fit(self._predictor(key, task), task, outcome)

    def _by_classification(self, predict: Predictor, task: Task, outcome: Outcome) -> np.ndarray:
        """Classify 1{Y ≤ y} at a few quantiles, sort, and interpolate along the arm's CDF."""
        count, size = outcome.cuts.size, task.fold.size
        out = np.zeros((2, count, size), np.float32)
        for arm in (0, 1):
            own = task.among(outcome.treatment == arm)
            level = np.cumsum(np.bincount(outcome.rank, own.weight, count + 1))
            level = level / max(level[-1], 1e-12)
            knots = np.searchsorted(level[:count], np.arange(1, _KNOTS + 1) / (_KNOTS + 1))
            knots = np.unique(knots[(knots < count) & (level[knots] < 1 - 1e-9)])
            steps = track(knots.tolist(), "Fitting quantiles")
            fits = [self._probabilities(predict, own, outcome.rank <= k) for k in steps]
            values = np.sort([np.zeros(size), *fits, np.ones(size)], axis=0)
            points = np.r_[0, level[knots], 1]
            basis = [np.interp(level[:count], points, unit) for unit in np.eye(points.size)]
            out[arm] = np.transpose(basis) @ values
        return out

    def _by_regression(self, predict: Predictor, task: Task, outcome: Outcome) -> Parameters:
        """A location model whose residuals come from inner folds, since it may overfit."""
        fold, size = task.fold, task.fold.size
        location, scale = np.zeros((2, size, 2), np.float32)
        tables = []

        def fitted(weight: np.ndarray, rows: np.ndarray, k: int) -> np.ndarray:
            return np.asarray(
                (predict(outcome.raw, weight, rows, k) - outcome.centre) / outcome.scale
            )

        for k in track(range(task.folds), "Fitting folds"):
            # Whole outer folds keep clusters together; with too few, rows alternate.
            inner = (fold - (fold > k) if task.folds > 2 else np.arange(size)) % _INNER_FOLDS
            for arm in (0, 1):
                weight = task.training_weight(k) * (outcome.treatment == arm)
                location[fold == k, arm] = fitted(weight, fold == k, k)
                residual = np.zeros(size)
                for part in range(_INNER_FOLDS):
                    held = (inner == part) & (weight > 0)
                    residual[held] = outcome.value[held] - fitted(weight * ~held, held, k)
                scale[fold == k, arm] = spread = mean(np.abs(residual), weight) + 1e-6
                tables.append(residual_table(residual / spread, weight))
        by_fold = np.array(tables, np.float32).reshape(task.folds, 2, -1)
        return Parameters(fold, outcome.cuts, location, scale, by_fold)

    def hazard(self, key: Key, task: Task, spells: Spells) -> np.ndarray:
        """In each period, predict the event among rows that have it or outlast half the period."""
        predict, events = self._predictor(key, task), spells.events
        log_risk = flat_risks(spells)
        for period in track(range(PERIODS), "Fitting periods"):
            steps = np.flatnonzero(spells.period == period)
            seen = events[:, period] | (spells.stop >= np.median(steps) if steps.size else False)
            for arm in (0, 1):
                own = task.among(seen & (spells.arm == arm))
                chance = self._probabilities(predict, own, events[:, period]).clip(1e-3, 0.99)
                log_risk[:, arm, period] = np.log(-np.log1p(-chance))
        # The baseline comes from other folds' rows, so each fold's model must not set a level.
        for own in task.fold == np.arange(task.folds)[:, None]:
            log_risk[own] -= np.tensordot(task.weight * own, log_risk, 1) / max(
                task.weight @ own, 1e-12
            )
        return fit_hazards(key, task, spells, lambda *_: (log_risk, None))[0]
