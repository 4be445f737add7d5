"""Coverage, and the verdict `reliable`, on designs drawn at random (see family.py).

    python bench/stress.py [--seed S] [--repeats N] [--designs 0,5,9] [--save FILE]

Designs 0 to 39 ask the plain question; the next 16 ask each of the others twice. A repeat
gives four results: the mean effect and the three quartiles at once, at (1, 1) and at the
design's own pair. A result is wrong if its 95% limits miss any of the true hull.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxsens
from family import QUESTIONS, TAUS, Design

PLAIN = 40


def score(design, rng, balance):
    """A row for each result; none if the data were refused."""
    try:
        fit, truths = design.fit(rng, balance=balance)
    except jaxsens.InputError:
        return
    for (estimand, (gamma, lam)), (low, high) in truths.items():
        result = (
            fit.ate(gamma=gamma, lam=lam)
            if estimand == "mean"
            else fit.qte(TAUS, gamma=gamma, lam=lam, draws=399)
        )
        frame = result.to_frame()
        yield {
            "result": f"{estimand} {'at (1, 1)' if gamma == 1 else 'beyond'}",
            "covers": bool(
                ((frame.ci_lower <= low + 1e-9) & (high - 1e-9 <= frame.ci_upper)).all()
            ),
            "reliable": result.reliable,
            "reason": "" if result.reliable else result.warnings[0],
        }


def summarise(rows):
    rows = rows.assign(wrong=rows.reliable & ~rows.covers, plain=rows.design < PLAIN)
    for name, part in (
        ("All", rows),
        ("Plain", rows[rows.plain]),
        ("Other questions", rows[~rows.plain]),
    ):
        trusted, good = part[part.reliable], part[part.good_overlap]
        print(
            f"{name}: {part.design.nunique()} designs, {part.reliable.mean():.3f} reliable. "
            f"Reliable results cover {trusted.covers.mean():.3f}, the others "
            f"{part[~part.reliable].covers.mean():.3f}. "
            f"Worst design reliable and wrong {part.groupby('design').wrong.mean().max():.3f}. "
            "With good "
            f"overlap ({good.design.nunique()} designs) {good.reliable.mean():.3f} reliable, at "
            "least "
            f"{good.groupby('design').reliable.mean().min():.2f} in each."
        )
    print(rows[rows.reliable].groupby("result").covers.mean().round(3).to_string())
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
    parser.add_argument("--save", help="a CSV file for every result")
    args = parser.parse_args()
    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    questions, tables = ["plain"] * PLAIN + [*QUESTIONS] * 2, []
    for number in map(int, args.designs.split(",")) if args.designs else range(len(questions)):
        design = Design(args.seed, number, questions[number])
        rngs = (np.random.default_rng([args.seed, number, k + 1]) for k in range(args.repeats))
        rows = pd.DataFrame(
            [row for rng in rngs for row in score(design, rng, not args.no_balance)]
        )
        if rows.empty:
            print(f"{number:2} always refused: {design}")
            continue
        tables.append(rows.assign(design=number, good_overlap=design.good_overlap))
        print(
            f"{number:2} covers {rows.covers.mean():.2f} reliable {rows.reliable.mean():.2f} wrong "
            f"{(rows.reliable & ~rows.covers).mean():.2f} "
            f"{'good' if design.good_overlap else 'poor'} {design}"
            + f" ({args.repeats - len(rows) // 4} refused)"
            * (len(rows) < 4 * args.repeats),
            flush=True,
        )
        if args.save:
            pd.concat(tables).to_csv(args.save, index=False)
    summarise(pd.concat(tables))


if __name__ == "__main__":
    main()
