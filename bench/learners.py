"""Held-out error of the MLP, `linear` and gradient boosting against the true nuisances.

    python bench/learners.py

Errors are root mean squares over rows; for the CDF, also over both arms and ten thresholds.
"""

import warnings

import numpy as np
import pandas as pd

import boosting
import jaxsens
from designs import COVARIATES, DESIGNS, study


def errors(design, n, seed):
    x, source = study(design, np.random.default_rng(seed), n)
    fits = {
        name: jaxsens.fit(
            source, outcome="y", treatment="a", covariates=COVARIATES, learner=name, seed=seed
        )
        for name in ("mlp", "linear")
    }
    cuts = fits["mlp"].thresholds
    some = np.searchsorted(cuts, np.quantile(source.y, np.arange(0.05, 1, 0.1)))
    nuisances = {name: fit._study.nuisances for name, fit in fits.items()}
    predictions = {
        name: (own.cdf[:, some].swapaxes(1, 2), own.chances.propensity[1])
        for name, own in nuisances.items()
    }
    arm, y = source.a.to_numpy(), source.y.to_numpy()
    predictions["boosting"] = boosting.cdf(x, arm, y, cuts[some]), boosting.propensity(x, arm)
    truth = np.stack([design.cdf(x, a, cuts[some]) for a in (0, 1)]), design.propensity(x)
    return {
        (nuisance, name): np.sqrt(np.mean((predicted[k] - truth[k]) ** 2))
        for name, predicted in predictions.items()
        for k, nuisance in enumerate(("cdf", "propensity"))
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    for n, seeds in ((1_000, 10), (10_000, 2)):
        for name in ("smooth", "nonlinear", "zero-inflated"):
            runs = pd.DataFrame([errors(DESIGNS[name], n, seed) for seed in range(seeds)])
            table = pd.Series(runs.mean().to_dict()).unstack()
            table["mlp / best rival"] = table.mlp / table[["linear", "boosting"]].min(axis=1)
            print(f"{name}, n = {n}, mean of {seeds} samples\n{table.round(4)}\n", flush=True)
