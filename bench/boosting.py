"""Cross-fitted LightGBM, tuned and stopped early, as a rival to the learners."""

import lightgbm
import numpy as np

SETTINGS = {"learning_rate": 0.07, "verbose": -1, "num_threads": 1}
GRID = [{"num_leaves": k, "min_data_in_leaf": m} for k, m in ((2, 10), (4, 10), (12, 20), (31, 20))]


def _tuned(x, y, check, objective):
    """The model of the grid that does best on the rows in `check`."""
    models = [
        lightgbm.train(
            SETTINGS | settings | {"objective": objective},
            lightgbm.Dataset(x[~check], y[~check]),
            2000,
            valid_sets=[lightgbm.Dataset(x[check], y[check])],
            callbacks=[lightgbm.early_stopping(30, verbose=False)],
        )
        for settings in GRID
    ]
    return min(models, key=lambda model: min(model.best_score["valid_0"].values()))


def _folds(size):
    """Each fold's training rows, and the fifth of those that tunes."""
    row = np.arange(size)
    return ((row % 5 != k, row[row % 5 != k] // 5 % 5 == 0) for k in range(5))


def propensity(x, treatment):
    out = np.empty(len(x))
    for train, check in _folds(len(x)):
        out[~train] = _tuned(x[train], treatment[train], check, "binary").predict(x[~train])
    return out


def outcome(x, treatment, y, cuts):
    """Means [2, n] and CDFs [2, n, cut]: a boosted mean, and its held-out residuals."""
    means = np.empty((2, len(x)))
    for train, check in _folds(len(x)):
        model = _tuned(np.c_[x, treatment][train], y[train], check, "l2")
        for arm in (0, 1):
            means[arm, ~train] = model.predict(np.c_[x, 0 * treatment + arm][~train])
    residuals = np.sort(y - means[treatment, np.arange(len(x))])
    return means, np.searchsorted(residuals, cuts - means[..., None]) / len(x)
