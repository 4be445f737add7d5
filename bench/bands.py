"""Coverage and excess width of the bands, through the public interface.

    python bench/bands.py [--learner mlp] [--replications N] [--extras N]
                          [--designs A,B] [--sizes N]

Coverage is of the population's hull at the three quartiles at once. Excess width is the
interval's width less the estimated hull's, with unbounded limits cut at the outcome's range.
The mean effect is scored too. The paper's band, five levels, the CDF band and the frontier
cost more, so only the first `--extras` replications score them.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxsens
from designs import COVARIATES, DESIGNS, Truth, covariates, study, table

TAUS = (0.1, 0.25, 0.5, 0.75, 0.9)
GAMMAS, LAMS = np.linspace(1, 3.4, 5), np.linspace(1, 2.2, 4)
# No bias, and (1.6, 1.4); the frontier uses the whole grid.
PAIRS = {"(1, 1)": 0, "(1.6, 1.4)": 1}
CLUSTER_SIZE = 8


def holds(frame, truth):
    """Whether the limits hold all of the truth."""
    low, high = truth.reshape(2, -1)
    return bool(((frame.ci_lower <= low + 1e-9) & (high - 1e-9 <= frame.ci_upper)).all())


def replicate(name, n, learner, number, truth, extras):
    rng, size = np.random.default_rng([n, number]), CLUSTER_SIZE if name == "clustered" else 1
    _, source = study(DESIGNS["smooth" if size > 1 else name], rng, n, size)
    target = table(covariates(rng, n, target=True))
    options = {"thresholds": np.arange(30.0)} if name == "discrete" else {}
    options |= {"cluster": "site"} if size > 1 else {}
    fit = jaxsens.fit(
        source,
        target,
        outcome="y",
        treatment="a",
        covariates=COVARIATES,
        learner=learner,
        seed=number,
        **options,
    )
    span, scores = np.ptp(source.y), {}
    for pair, k in PAIRS.items():
        asked = {"gamma": GAMMAS[k], "lam": LAMS[k], "draws": 399}
        scores[pair, "ate"] = holds(fit.ate(**asked).to_frame(), truth.ate()[..., k, k])
        for label, band in (("default", "studentized"), ("paper", "uniform"))[: 1 + extras]:
            frame = fit.qte(TAUS[1:4], band=band, **asked).to_frame()
            scores[pair, label] = holds(frame, truth.qte(TAUS[1:4])[..., k, k])
            width = frame.ci_upper.clip(upper=span) - frame.ci_lower.clip(lower=-span)
            scores[pair, f"{label} excess"] = (
                (width - frame.upper + frame.lower).mean() if extras else np.nan
            )
        if extras:
            scores[pair, "five taus"] = holds(
                fit.qte(TAUS, **asked).to_frame(), truth.qte(TAUS)[..., k, k]
            )
            scores[pair, "cdf"] = holds(
                fit.cdf(**asked).to_frame(), truth.envelopes(fit.thresholds)[..., k, k]
            )
    if extras:
        sets = fit.frontier(0.5, gamma=GAMMAS, lam=LAMS).to_frame()
        lower, upper = truth.qte([0.5]).reshape(2, -1)
        broken = (lower <= 0) & (upper >= 0)
        scores["(1, 1)", "frontier"] = ((sets.inner <= broken) & (broken <= sets.outer)).all()
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learner", default="linear")
    parser.add_argument("--replications", type=int)
    parser.add_argument("--designs", default="smooth,skewed,zero-inflated,discrete,clustered")
    parser.add_argument("--sizes", default="400,1600")
    parser.add_argument("--extras", type=int, default=60)
    args = parser.parse_args()
    count = args.replications or (100 if args.learner == "mlp" else 300)
    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    error = (0.95 * 0.05 / count) ** 0.5
    print(f"{args.learner}, {count} replications; Monte Carlo error at 0.95: {error:.3f}")
    for name in args.designs.split(","):
        truth = Truth.of(DESIGNS.get(name, DESIGNS["smooth"]), GAMMAS, LAMS)
        for n in map(int, args.sizes.split(",")):
            runs = [
                replicate(name, n, args.learner, k, truth, k < args.extras) for k in range(count)
            ]
            means = pd.Series(pd.DataFrame(runs).astype(float).mean().to_dict()).unstack()
            means["ratio"] = means["default excess"] / means["paper excess"]
            means.index = [f"{name:14}{n:5} {pair:11}" for pair in means.index]
            print(means.to_string(float_format="{:7.3f}".format), flush=True)


if __name__ == "__main__":
    main()
