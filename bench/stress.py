"""Coverage, and the verdict `reliable`, on designs drawn at random (see family.py).

    python bench/stress.py [--seed S] [--repeats N] [--designs 0,5,9] [--save FILE] [--sweep]

Designs 0 to 39 ask the plain question, and the next 16 each of the others twice. Then 20 have few
events, 8 a region without one arm, 4 up to 200,000 rows, and 8 competing events. A repeat asks for
the mean effect and the three quartiles at once; with few events, for the mean effect, each arm's
mean, both ratios and survival; with competing events, for all but the arms' means. It does so at
(1, 1) and at the design's own pair.

With --sweep, each design that `simulate` can express runs as two sweeps, of its mean and its
quartiles. They have fixed thresholds and arrays, where the others test `fit` on tables.

A result is wrong if its 95% limits miss any of the true hull. Its width is the limits' less the
hull's, over what the spread of the estimates between repeats calls for at one level.
"""

import argparse
import tempfile
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import jaxsens
from family import COMPETING, EMPTY, LARGE, QUESTIONS, RARE, TAUS, TIMES, Design
from jaxsens import simulate

GROUPS = {
    "Plain": ["plain"] * 40,
    "Other questions": [*QUESTIONS] * 2,
    "Few events": [*RARE] * 5,
    "Empty regions": [*EMPTY] * 4,
    "Many rows": [LARGE] * 4,
    "Competing events": [COMPETING] * 8,
}
ASK = {
    "mean": lambda fit, pair: fit.ate(**pair),
    "quantiles": lambda fit, pair: fit.qte(TAUS, draws=399, **pair),
    "arms": lambda fit, pair: fit.means(joint=True, **pair),
    "ratio": lambda fit, pair: fit.risk(scale="ratio", **pair),
    "odds": lambda fit, pair: fit.risk(scale="odds", **pair),
    "survival": lambda fit, pair: fit.survival(TIMES, draws=399, **pair),
}


def score(design, rng, balance):
    """A row for each result; none if the data were refused."""
    try:
        fit, truths = design.fit(rng, balance=balance)
    except jaxsens.InputError:
        return
    for (estimand, (gamma, lam)), (low, high) in truths.items():
        result = ASK[estimand](fit, {"gamma": gamma, "lam": lam})
        frame, scale = result.to_frame(), np.log if estimand in ("ratio", "odds") else np.array
        middle = (len(frame) - 1) // 2
        lower, upper, ci_lower, ci_upper = scale(frame.iloc[middle, -4:].to_numpy(float))
        yield {
            "result": f"{estimand} {'at (1, 1)' if gamma == 1 else 'beyond'}",
            "covers": bool(
                ((frame.ci_lower <= low + 1e-9) & (high - 1e-9 <= frame.ci_upper)).all()
            ),
            "reliable": result.reliable,
            "sharp": result.sharp,
            "excess": ci_upper - ci_lower - (upper - lower),
            "lower_error": lower - scale(np.ravel(low)[middle]),
            "upper_error": upper - scale(np.ravel(high)[middle]),
            "reason": "" if result.reliable else result.warnings[0],
        }


def swept(design, args):
    """The same rows from sweeps, or None."""
    frames = []
    for estimand, name in (("ate", "mean"), ("qte", "quantiles")):
        sweep = design.as_sweep(estimand=estimand, replications=args.repeats, seed=args.seed)
        if sweep is None:
            return None
        methods = [replace(method, balance=not args.no_balance) for method in sweep.methods]
        with tempfile.TemporaryDirectory() as folder:
            simulate.run(replace(sweep, methods=methods), folder)
            rows = simulate.replications(folder).dropna(subset="ci_lower")
        missed = (rows.ci_lower > rows.true_lower + 1e-9) | (rows.ci_upper < rows.true_upper - 1e-9)
        rows = rows.assign(
            result=np.where(rows.gamma == 1, f"{name} at (1, 1)", f"{name} beyond"),
            covers=~missed.groupby([rows.replication, rows.gamma]).transform("any"),
            excess=rows.ci_upper - rows.ci_lower - (rows.upper - rows.lower),
            lower_error=rows.lower - rows.true_lower,
            upper_error=rows.upper - rows.true_upper,
        )
        frames.append(rows[rows.tau == 0.5] if estimand == "qte" else rows)
    return pd.concat(frames, ignore_index=True).loc[:, "reliable":]


def width(rows):
    """The median over designs and results, of those whose estimates are finite and vary."""
    by_result = rows.groupby(["design", "result"])
    needed = 1.96 * (by_result.lower_error.std() + by_result.upper_error.std())
    return (by_result.excess.median() / needed.where(needed > 1e-9)).median()


def summarise(rows):
    rows = rows.assign(wrong=rows.reliable & ~rows.covers)
    for name, part in (("All", rows), *rows.groupby("group", sort=False)):
        trusted, good = part[part.reliable], part[part.good_overlap]
        print(
            f"{name}: {part.design.nunique()} designs, {part.reliable.mean():.3f} reliable. "
            f"Reliable results cover {trusted.covers.mean():.3f} at width {width(trusted):.2f}; "
            f"the others cover {part[~part.reliable].covers.mean():.3f}. "
            f"Worst design reliable and wrong {part.groupby('design').wrong.mean().max():.3f}. "
            f"With good overlap ({good.design.nunique()} designs) {good.reliable.mean():.3f} "
            f"reliable, at least {good.groupby('design').reliable.mean().min():.2f} in each."
        )
    for (group, result), part in rows[rows.reliable].groupby(["group", "result"], sort=False):
        print(f"{group:16} {result:20} covers {part.covers.mean():.3f} width {width(part):.2f}")
    print(
        "Worst of any one result in any design:",
        rows.groupby(["design", "result"]).wrong.mean().max().round(3),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=4)
    parser.add_argument("--repeats", type=int, default=30)
    parser.add_argument("--designs")
    parser.add_argument("--no-balance", action="store_true")
    parser.add_argument("--sweep", action="store_true")
    parser.add_argument("--save", help="a CSV file for every result")
    args = parser.parse_args()
    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    np.seterr(divide="ignore", invalid="ignore")
    questions, tables = [(g, question) for g, own in GROUPS.items() for question in own], []
    for number in map(int, args.designs.split(",")) if args.designs else range(len(questions)):
        group, question = questions[number]
        design = Design(args.seed, number, question)
        rngs = (np.random.default_rng([args.seed, number, k + 1]) for k in range(args.repeats))
        rows, refused = swept(design, args) if args.sweep else None, 0
        if rows is None:
            repeats = [list(score(design, rng, not args.no_balance)) for rng in rngs]
            rows, refused = pd.DataFrame(sum(repeats, [])), repeats.count([])
        if rows.empty:
            print(f"{number:2} always refused: {design}")
            continue
        tables.append(rows.assign(group=group, design=number, good_overlap=design.good_overlap))
        print(
            f"{number:2} covers {rows.covers.mean():.2f} reliable {rows.reliable.mean():.2f} wrong "
            f"{(rows.reliable & ~rows.covers).mean():.2f} width {width(tables[-1]):.2f} "
            f"{'good' if design.good_overlap else 'poor'} {design}"
            + f" ({refused} refused)"
            * bool(refused),
            flush=True,
        )
        if args.save:
            pd.concat(tables).to_csv(args.save, index=False)
    summarise(pd.concat(tables))


if __name__ == "__main__":
    main()
