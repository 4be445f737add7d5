"""Questions to one fit of NHEFS, once compiled: refits, and dense grids with their limits."""

import json
import os
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd

from .timing import clock, even, part, peak

PAIR, DRAWS = {"gamma": 1.5, "lam": 1.2}, 199
REFITS = {
    f"{method}, {learner}": (learner, "qte", PAIR | {"method": method, "draws": DRAWS})
    for learner in ("linear", "default")
    for method in ("bootstrap", "subsample")
}
DENSE = {
    "the median's frontier, 501²": ("linear", "frontier", even(501)),
    "the mean's frontier, 201²": ("linear", "frontier", {"tau": "ate", **even(201)}),
    "the median's limits, 51²": ("linear", "qte", {"taus": 0.5, **even(51)}),
    "the quartiles' limits, 51²": ("linear", "qte", even(51)),
    "the mean's limits, 21²": ("linear", "ate", even(21)),
}


def fitted(learner, rng=None):
    """With `rng`, to a resample of the rows."""
    import jaxsens
    from jaxsens.datasets import nhefs

    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    tables = nhefs("intensity")
    if rng:
        tables = [table.sample(frac=1, replace=True, random_state=rng) for table in tables]
    roles = {"outcome": "wt82_71", "treatment": "qsmk", "covariates": list(tables[1])}
    return jaxsens.fit(*tables, **roles, **{"learner": learner} if learner != "default" else {})


def answer(name, path):
    learner, question, options = (REFITS | DENSE)[name]
    ask = partial(getattr(fitted(learner), question), **options)
    # Fewer draws meet the same programs.
    ask(**{"draws": 39} if name in REFITS else {})
    took, result = clock(ask)
    result.to_frame().to_pickle(path)
    print(json.dumps(took))


def _raced(name):
    """Our time and frame, after setting them against the release's in turn."""
    with tempfile.TemporaryDirectory() as new, tempfile.TemporaryDirectory() as old:
        times = [
            [
                part(answer, name, f"{kept}/frame", cache=f"{kept}/cache", released=kept == old)[1]
                for kept in (new, old)
            ]
            for _ in range(int(os.environ["RACES"]))
        ]
        ours, theirs = (pd.read_pickle(f"{kept}/frame") for kept in (new, old))
    # The two estimators differ a little, so their answers agree only within their error.
    if "broken" in ours:
        assert (ours.broken == theirs.broken).mean() > 0.98
    else:
        gap, room = abs(ours.lower - theirs.lower), theirs.lower - theirs.ci_lower
        assert (gap <= room).all()
    took, rival = np.median(times, 0)
    print(f"  {name}: {took:.2f} s; the release {rival:.2f} s, {rival / took:.1f}× ours", end="")
    return took, ours


def _beside(name, rival, took):
    print(f"; {name} {rival:.0f} s, {rival / took:.1f}× ours", flush=True)


def refits(_):
    """Beside the release, and a loop over `fit`, which is scaled up from 20 resamples."""
    for name, (learner, _, options) in REFITS.items():
        took, ours = _raced(name)
        if options["method"] == "subsample":
            print(flush=True)
            continue

        def one(seed, learner=learner):
            return fitted(learner, np.random.default_rng(seed)).qte(**PAIR).to_frame().lower

        one(0)
        rival, lower = clock(lambda: [one(seed) for seed in range(20)])
        assert (abs(np.mean(lower, 0) - ours.lower) < ours.lower - ours.ci_lower).all()
        _beside("a loop over fit", rival * DRAWS / 20, took)


def dense(_):
    """Beside the release, and a loop over the pairs, which is scaled up from 40 of them."""
    fit = fitted("linear")
    for name, (_, question, options) in DENSE.items():
        took, ours = _raced(name)
        taus = {"taus": ours.tau.dropna().unique()} if "tau" in ours else {"taus": []}
        ask = partial(fit.qte, **taus) if len(taus["taus"]) else fit.ate
        pairs = ours[["gamma", "lam"]].drop_duplicates().sample(40, random_state=0)
        ask(**PAIR)
        rival, found = clock(
            lambda ask=ask, pairs=pairs: [ask(**p).to_frame() for p in pairs.to_dict("records")]
        )
        alone_all = pd.concat(found)
        both = alone_all.merge(ours, on=[k for k in ("tau", "gamma", "lam") if k in found[0]])
        # A grid's bounds never narrow as Γ or Λ grows, which widens them by part of their error.
        room = (alone_all.lower - alone_all.ci_lower).to_numpy()
        for end in ("lower", "ci_lower")[: 1 if question == "frontier" else 2]:
            alone, on_grid = both[f"{end}_x"], both[f"{end}_y"]
            assert (on_grid <= alone + 1e-3).all()
            assert ((alone - on_grid) / room)[np.isfinite(room)].median() < 0.25
        _beside("a loop over pairs", rival * options["gamma"].size ** 2 / 40, took)


def largest(_):
    """A 1,001 × 1,001 frontier, and its plot."""
    fit = fitted("linear")
    took, frontier = clock(partial(fit.frontier, **even(1001)))
    plotting = clock(lambda: frontier.plot().figure.savefig("frontier.png"))[0]
    print(f"  {took:.1f} s with compiling, and {plotting:.1f} s to plot; {peak()}")
    dense, coarse = frontier.to_frame(), fit.frontier(**even(51)).to_frame()
    assert (dense.broken.to_numpy()[::20_040] == coarse.broken[::52]).all()  # The diagonals.
