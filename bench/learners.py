"""Held-out error of `auto`, `mlp`, `linear` and a tuned LightGBM against the true nuisances.

    python bench/learners.py [--designs steps,curves] [--sizes 300,2000] [--seed S]

Errors are root mean squares over rows and samples; for the outcome also over both arms, and for
its CDF over ten thresholds. The ratio is `auto`'s error over the better of `linear` and LightGBM.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import boosting
import jaxsens

SAMPLES = {300: 12, 2_000: 4, 20_000: 1}


def steps(z):
    corner = (z[:, 2] > 0) & (z[:, 3] < 0.5)
    return z[:, :10], 2.0 * (z[:, 0] > 0.3) - 1.5 * (z[:, 1] > -0.8) + 2.0 * corner + (z[:, 4] > 1)


def skewed(z):
    return np.exp(1.5 * z[:, :10]), z[:, 0] + 0.6 * z[:, 1] - 0.4 * z[:, 2] + np.tanh(z[:, 3])


def products(z):
    return z, z[:, 7] * z[:, 22] + 1.2 * z[:, 3] * (z[:, 29] > 0) + 0.5 * z[:, 11]


def linear(z):
    return z[:, :10], z[:, :10] @ 0.8 ** np.arange(10)


def curves(z):
    """Many weak, smooth effects, of which no one stands out."""
    return z[:, :10], np.sin(1.5 * z[:, :10] + np.arange(10)).sum(1)


DESIGNS = {f.__name__: f for f in (steps, skewed, products, linear, curves)}


def squared_errors(design, n, seed, learners):
    rng = np.random.default_rng([seed, n])
    z = rng.normal(size=(n, 30))
    x, signal = design(z)
    signal = (signal - signal.mean()) / signal.std()
    e, means = (
        expit(0.8 * signal - 0.2),
        signal + np.arange(2)[:, None] * (0.5 + 0.3 * z[:, 0].clip(-1, 1)),
    )
    a = 1 * (rng.random(n) < e)
    y = means[a, np.arange(n)] + 0.8 * rng.normal(size=n)
    table = pd.DataFrame(x).add_prefix("x")
    roles = {"outcome": "y", "treatment": "a", "covariates": list(table), "seed": seed}
    found = {}
    for name in learners:
        cuts, cdf, chances, _ = jaxsens.fit(
            table.assign(a=a, y=y), learner=name, **roles
        )._study.nuisances
        some = np.searchsorted(cuts, np.quantile(y, np.arange(0.05, 1, 0.1)))
        mean = cuts[-1] - np.diff(cuts) @ (cdf[:, 1:] + cdf[:, :-1]) / 2
        found[name] = mean, cdf[:, some].swapaxes(1, 2), chances.propensity[1]
    found["lightgbm"] = *boosting.outcome(x, a, y, cuts[some]), boosting.propensity(x, a)
    truth = means, ndtr((cuts[some] - means[..., None]) / 0.8), e
    return {
        (nuisance, name): np.mean((predicted[k] - truth[k]) ** 2)
        for name, predicted in found.items()
        for k, nuisance in enumerate(("mean", "cdf", "propensity"))
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", default=",".join(DESIGNS))
    parser.add_argument("--sizes", default=",".join(map(str, SAMPLES)))
    parser.add_argument("--learners", default="auto,mlp,linear")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    for n in map(int, args.sizes.split(",")):
        for name in args.designs.split(","):
            seeds = range(args.seed, args.seed + SAMPLES.get(n, 3))
            runs = [squared_errors(DESIGNS[name], n, s, args.learners.split(",")) for s in seeds]
            table = pd.Series(pd.DataFrame(runs).mean().to_dict()).unstack() ** 0.5
            table["ratio"] = table.auto / table[["linear", "lightgbm"]].min(axis=1)
            print(f"{name}, n = {n}, {len(runs)} samples\n{table.round(3)}", flush=True)


if __name__ == "__main__":
    main()
