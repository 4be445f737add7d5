"""Any scikit-learn style estimator as a learner. It runs on the host, one fold at a time."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError
from ..runtime.progress import track
from .folds import Outcome, Task
from .linear import LocationScale, location_scale_cdf, residual_table

_KNOTS = 15
_INNER_FOLDS = 3


def _weight_argument(model: Any) -> str:
    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        return f"{name}__{_weight_argument(last)}"
    parameters = inspect.signature(model.fit).parameters.values()
    if not any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters):
        raise InputError(
            f"{type(model).__name__}.fit takes no sample_weight, which survey weights, copied "
            "rows and the bootstrap need. Use an estimator that does."
        )
    return "sample_weight"


def _folds(key: Array, task: Task) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Each fold's rows to predict, training weights and seed."""
    seeds = np.asarray(jax.random.randint(key, (task.folds,), 0, 2**31 - 1, jnp.int32))
    fold, weight = np.asarray(task.fold), np.asarray(task.weight)
    for k in track(range(task.folds), "Fitting folds"):
        yield fold == k, np.where(fold == k, 0, weight), int(seeds[k])


@dataclass(frozen=True, eq=False)
class Adapter:
    """Wraps an estimator, which is copied for each fit and never changed."""

    estimator: Any

    def _fit(
        self, x: np.ndarray, y: np.ndarray, weight: np.ndarray, seed: int
    ) -> Callable[[np.ndarray], np.ndarray]:
        """A function that predicts the mean of `y`."""
        used = weight > 0
        x, y, weight = x[used], y[used], weight[used]
        if y.size == 0 or np.ptp(y) == 0:
            return lambda query: np.full(len(query), y.mean() if y.size else 0.5)
        model = copy.deepcopy(self.estimator)
        if hasattr(model, "get_params"):
            unseeded = (k for k, v in model.get_params().items() if v is None)
            model.set_params(**{k: seed for k in unseeded if k.endswith("random_state")})
        model.fit(x, y, **({} if np.allclose(weight, 1) else {_weight_argument(model): weight}))

        def predict(query: np.ndarray) -> np.ndarray:
            if len(query) == 0:
                return np.zeros(0)
            with warnings.catch_warnings():
                # LightGBM invents feature names when fitting, then misses them here.
                warnings.filterwarnings("ignore", "X does not have valid feature names")
                classifies = hasattr(model, "predict_proba")
                values = model.predict_proba(query)[:, 1] if classifies else model.predict(query)
            return np.ravel(values)

        return predict

    def probability(self, key: Array, task: Task, label: Array) -> Array:
        x, y, out = np.asarray(task.x), np.asarray(label, int), np.zeros(label.shape)
        for rows, weight, seed in _folds(key, task):
            out[rows] = self._fit(x, y, weight, seed)(x[rows])
        return jnp.asarray(out.clip(0, 1))

    def cdf(self, key: Array, task: Task, outcome: Outcome) -> Array:
        if hasattr(self.estimator, "predict_proba"):
            return self._by_classification(key, task, outcome)
        return self._by_regression(key, task, outcome)

    def _by_classification(self, key: Array, task: Task, outcome: Outcome) -> Array:
        """Classify 1{Y ≤ y} at a few quantiles, sort, and interpolate along the arm's CDF."""
        x, rank, count = np.asarray(task.x), np.asarray(outcome.rank), outcome.cuts.size
        out = np.zeros((2, len(x), count), np.float32)
        for rows, weights, seed in _folds(key, task):
            for arm in (0, 1):
                weight = weights * (np.asarray(outcome.treatment) == arm)
                level = np.cumsum(np.bincount(rank, weight, count + 1)) / max(weight.sum(), 1e-12)
                knots = np.searchsorted(level[:count], np.arange(1, _KNOTS + 1) / (_KNOTS + 1))
                knots = np.unique(knots[(knots < count) & (level[knots] < 1 - 1e-9)])
                fits = [self._fit(x, (rank <= k).astype(int), weight, seed)(x[rows]) for k in knots]
                values = np.sort([np.zeros(rows.sum()), *fits, np.ones(rows.sum())], axis=0)
                points = np.r_[0, level[knots], 1]
                basis = [np.interp(level[:count], points, unit) for unit in np.eye(points.size)]
                out[arm, rows] = values.clip(0, 1).T @ np.array(basis)
        return jnp.asarray(out)

    def _by_regression(self, key: Array, task: Task, outcome: Outcome) -> Array:
        """A location model whose residuals come from inner folds, since it may overfit."""
        x, y = np.asarray(task.x), np.asarray(outcome.value, float)
        fold = np.asarray(task.fold)
        location = np.zeros((task.folds, len(x), 2), np.float32)
        scale, tables = np.ones_like(location), []
        for k, (rows, weights, seed) in enumerate(_folds(key, task)):
            # Whole outer folds keep clusters together; with too few, rows alternate.
            inner = (fold - (fold > k) if task.folds > 2 else np.arange(len(x))) % _INNER_FOLDS
            for arm in (0, 1):
                weight = weights * (np.asarray(outcome.treatment) == arm)
                location[k, rows, arm] = self._fit(x, y, weight, seed)(x[rows])
                residual = np.zeros(len(x))
                for part in range(_INNER_FOLDS):
                    held = (inner == part) & (weight > 0)
                    residual[held] = y[held] - self._fit(x, y, weight * ~held, seed)(x[held])
                size = np.abs(residual) @ weight / max(weight.sum(), 1e-12) + 1e-6
                scale[k, :, arm] = size
                tables.append(residual_table(*(jnp.float32(v) for v in (residual / size, weight))))
        table = jnp.stack(tables).reshape(task.folds, 2, -1)
        fits = LocationScale(jnp.asarray(location), jnp.asarray(scale), table)
        return location_scale_cdf(task, fits, outcome.cuts)
