"""Cross-fitted gradient boosting with early stopping, as a rival to the learners."""

import lightgbm
import numpy as np

SETTINGS = {"objective": "binary", "learning_rate": 0.05, "verbose": -1, "num_threads": 1}


def _boost(x, label, fold, **settings):
    """Each fold's rows and model; a fifth of the training rows decides when to stop."""
    for k in range(5):
        train = fold % 5 != k
        check = train & (fold // 5 % 5 == 0)
        model = lightgbm.train(
            SETTINGS | settings,
            lightgbm.Dataset(x[train & ~check], label[train & ~check]),
            1000,
            valid_sets=[lightgbm.Dataset(x[check], label[check])],
            callbacks=[lightgbm.early_stopping(30, verbose=False)],
        )
        yield ~train, model


def propensity(x, treatment):
    out = np.empty(len(x))
    for test, model in _boost(x, treatment, np.arange(len(x)), num_leaves=6):
        out[test] = model.predict(x[test])
    return out


def cdf(x, treatment, outcome, cuts):
    """One classifier of 1{Y ≤ y} over (y, arm, x), monotone in y."""
    n, count = len(x), len(cuts)
    stacked = np.c_[np.tile(np.arange(count), n), np.repeat(np.c_[treatment, x], count, axis=0)]
    below, row = (outcome[:, None] <= cuts).ravel(), np.repeat(np.arange(n), count)
    monotone = [1] + [0] * (stacked.shape[1] - 1)
    settings = {"num_leaves": 10, "min_data_in_leaf": 100, "monotone_constraints": monotone}
    result = np.empty((2, n * count))
    for test, model in _boost(stacked, below, row, **settings):
        for arm in (0, 1):
            query = stacked[test]
            query[:, 1] = arm
            result[arm, test] = model.predict(query)
    return result.reshape(2, n, count)
