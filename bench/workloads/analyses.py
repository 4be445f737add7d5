"""Whole analyses, most of them as new processes."""

import json
import os
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from .timing import clock, even, part, peak, race, whole_process

PENSION = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
# One thread for each of the parallel models is the fastest use of the cores.
TREES = {"n_estimators": 300, "learning_rate": 0.05, "num_leaves": 10, "verbose": -1, "n_jobs": 1}
TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]


def analysis(taus, *tables, again=False, grid=None, save=False, **roles):
    """Time each step; `again` repeats the frontier once it is compiled."""
    import jaxsens

    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    fitting, fit = clock(partial(jaxsens.fit, *tables, **roles))
    asking, qte = clock(partial(fit.qte, taus))
    draw = partial(fit.frontier, **grid or {})
    drawing, frontier = clock(draw)
    times = {"fit": fitting, "qte": asking, "frontier": drawing} | (
        {"again": clock(draw)[0]} if again else {}
    )
    report = {"steps": {name: round(took, 1) for name, took in times.items()}, "peak": peak()}
    if save:
        fit.save("fit.npz")
        report["saved"] = f"saved fit {os.path.getsize('fit.npz') / 1e9:.2f} GB"
    frame, broken = qte.to_frame(), frontier.to_frame().broken.tolist()
    print(
        json.dumps(
            report
            | {
                "qte": frame.lower.tolist(),
                "room": (frame.ci_upper - frame.ci_lower).tolist(),
                "broken": broken,
            }
        )
    )


def pension_ours(path):
    analysis(TAUS, path, outcome="net_tfa", treatment="e401", covariates=PENSION)


def pension_nearby(path):
    import pandas as pd

    analysis(
        TAUS,
        pd.read_stata(path)[:-137],
        outcome="net_tfa",
        treatment="e401",
        covariates=PENSION[:-1],
    )


def pension_doubleml(path):
    import doubleml
    import lightgbm
    import pandas as pd

    data = doubleml.DoubleMLData(pd.read_stata(path), "net_tfa", "e401", PENSION)
    model = lightgbm.LGBMClassifier(**TREES)
    np.random.seed(0)
    fit = doubleml.DoubleMLQTE(data, model, model, quantiles=TAUS, n_folds=5).fit(n_jobs_models=-1)
    print(json.dumps({"qte": fit.coef.tolist(), "se": fit.se.tolist()}))


def pension(folder):
    if folder is None:
        return print("  skipped: give --data")
    path, ratios = f"{folder}/sipp1991.dta", []
    for _ in range(int(os.environ["RACES"])):
        with tempfile.TemporaryDirectory() as kept:
            (took, ours), (later, nearby) = (
                part(n, path, cache=kept) for n in (pension_ours, pension_nearby)
            )
        rival, theirs = part(pension_doubleml, path)
        ratios.append((rival / took, rival / later))
        print(
            f"  ours {took:.1f} s {ours['steps']}, {ours['peak']}; then {later:.1f} s "
            f"{nearby['steps']}; DoubleML {rival:.1f} s"
        )
    gap = np.abs(np.subtract([ours["qte"], nearby["qte"]], theirs["qte"]) / theirs["se"]).max(1)
    assert gap[0] < 2
    print(f"  DoubleML takes {np.median(ratios, 0).round(1)}× ours; largest gaps {gap.round(1)} SE")


def mean_ours(path):
    import jaxsens

    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    fit = jaxsens.fit(path, outcome="net_tfa", treatment="e401", covariates=PENSION)
    print(json.dumps(fit.ate(**even(21)).to_frame().lower[0]))


def mean_doubleml(path):
    import doubleml
    import lightgbm
    import pandas as pd

    data = doubleml.DoubleMLData(pd.read_stata(path), "net_tfa", "e401", PENSION)
    models = lightgbm.LGBMRegressor(**TREES), lightgbm.LGBMClassifier(**TREES)
    np.random.seed(0)
    fit = doubleml.DoubleMLIRM(data, *models, n_folds=5).fit(n_jobs_cv=-1)
    fit.sensitivity_analysis().sensitivity_plot(value="ci", grid_size=21)
    print(json.dumps([fit.coef[0], fit.se[0]]))


def pension_mean(folder):
    """The mean effect with limits on a 21 × 21 grid, each in its own model of confounding."""
    if folder is None:
        return print("  skipped: give --data")
    path, times = f"{folder}/sipp1991.dta", []
    for _ in range(int(os.environ["RACES"])):
        with tempfile.TemporaryDirectory() as kept:
            (first, ours), (later, _) = (part(mean_ours, path, cache=kept) for _ in range(2))
        rival, (theirs, se) = part(mean_doubleml, path)
        times.append((first, later, rival))
    assert abs(ours - theirs) < 2 * se
    print("  ours {:.1f} s, then {:.1f} s; DoubleML {:.1f} s".format(*np.median(times, 0)))
    print(f"  the effects are {abs(ours - theirs) / se:.1f} SE apart")


def startup(_):
    for name, old in (("ours", False), ("the release", True)):
        with tempfile.TemporaryDirectory() as cache:
            run = partial(whole_process, "-m", "jaxsens", cache=cache, released=old)
            (first, said), (second, again) = (
                run("demo", "--plot", f"{cache}/plot.png") for _ in range(2)
            )
            helping = run("--help")[0]
        assert said == again
        print(f"  {name}: demo {first:.1f} s, then {second:.1f} s; --help {helping:.2f} s")


def rows(count):
    """That many rows in all: 60% in the source and 40% in the target."""
    from designs import COVARIATES, DESIGNS, covariates, study, table

    rng, n = np.random.default_rng(0), int(count)
    tables = (
        study(DESIGNS["nonlinear"], rng, n * 3 // 5)[1],
        table(covariates(rng, n * 2 // 5, True)),
    )
    roles = {"outcome": "y", "treatment": "a", "covariates": COVARIATES}
    analysis(TAUS[1:4], *tables, again=n < 10**6, grid=even(51), save=True, **roles)


def _against_the_release(count):
    (took, ours), (rival, theirs) = (part(rows, count, released=old) for old in (False, True))
    for name, whole, report in (("ours", took, ours), ("the release", rival, theirs)):
        print(f"  {name}: {whole:.0f} s {report['steps']}, {report['peak']}")
    assert (np.abs(np.subtract(ours["qte"], theirs["qte"])) < np.array(theirs["room"]) / 2).all()
    same = np.equal(ours["broken"], theirs["broken"]).mean()
    assert same > 0.98
    return rival / took, ours["steps"], theirs["steps"], same


def frontier(_):
    _, ours, theirs, same = _against_the_release(200_000)
    print(
        f"  compiled, the release takes {theirs['again'] / ours['again']:.1f}× ours; {same:.1%} of "
        "pairs agree"
    )


def million(_):
    ratio, *_, same = _against_the_release(1_000_000)
    print(f"  the release takes {ratio:.1f}× ours; {same:.1%} of pairs agree")


def ten_million(_):
    """Beside a million, from `fit` to a frontier."""
    small, large = (part(rows, count)[1] for count in (10**6, 10**7))
    for name, report in (("a million", small), ("ten million", large)):
        print(f"  {name}: {report['steps']}, {report['peak']}, {report['saved']}")
    assert (np.abs(np.subtract(small["qte"], large["qte"])) < small["room"]).all()
    print(f"  {sum(large['steps'].values()) / sum(small['steps'].values()):.1f}× the time")


def report(folder):
    """The whole `--out` report on JTPA: with an empty cache, and then again."""
    if folder is None:
        return print("  skipped: give --data")
    path = Path(folder, "jtpa_women.csv")
    covariates = path.read_text().splitlines()[0].replace('"', "").split(",")[3:]
    line = (
        "--sample site --source-label NE --outcome Y --treatment T --covariates "
        f"{','.join(covariates)}"
    )
    line = "-m", "jaxsens", "analyze", path, *f"{line} --lambda 1,1.25 --out report --json".split()
    with tempfile.TemporaryDirectory() as new, tempfile.TemporaryDirectory() as old:
        runs = [
            [whole_process(*line, cache=kept, released=kept == old) for kept in (new, old)]
            for _ in range(1 + int(os.environ["RACES"]))
        ]
    import pandas as pd

    ours, theirs = (pd.DataFrame(json.loads(text)["qte"]) for _, text in runs[-1])
    # JSON has null for an infinite limit.
    low, high = (theirs[name].astype(float) for name in ("ci_lower", "ci_upper"))
    assert not ((ours.lower < low) | (ours.lower > high)).any()
    times = np.array([[took for took, _ in run] for run in runs])
    for name, (first, *later) in zip(("ours", "the release"), times.T, strict=True):
        print(f"  {name}: {first:.1f} s, then {np.round(later, 1)} s")
    print(f"  the release takes {np.median(times[1:, 1] / times[1:, 0]):.1f}× ours")


def censored(_):
    """The same times, with and without censoring."""
    import jaxsens
    from designs import COVARIATES, DESIGNS, covariates, study, table

    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    rng = np.random.default_rng(0)
    source, target = study(DESIGNS["skewed"], rng, 6000)[1], table(covariates(rng, 4000, True))
    end = rng.exponential(6, len(source))

    def run(source, **options):
        fit = jaxsens.fit(
            source, target, outcome="y", treatment="a", covariates=COVARIATES, **options
        )
        return fit.qte(), fit.ate(), fit.frontier()

    cut = source.assign(y=np.minimum(source.y, end), died=source.y <= end)
    race(
        {
            "uncensored": partial(run, source),
            "censored": partial(run, cut, event="died", horizon=5),
        },
        3,
        0,
    )


def read_csv(reader, path):
    import pandas as pd

    from jaxsens.data.formats.read import read_table
    from jaxsens.data.table import Wanted

    names = ["y", "a", "x0", "x1", "x2", "x3", "group"]
    start = time.perf_counter()
    frame = (
        pd.read_csv(path, usecols=names)
        if reader == "pandas"
        else read_table(path, "", Wanted(set(names))).frame
    )
    print(json.dumps([time.perf_counter() - start, frame.y.sum(), peak()]))


def reading(_):
    """A million rows, of which 7 of 11 columns are used."""
    from designs import DESIGNS, study

    with tempfile.TemporaryDirectory() as folder:
        text = (
            study(DESIGNS["smooth"], np.random.default_rng(0), 100_000)[1]
            .round(6)
            .to_csv(index=False)
        )
        Path(folder, "s.csv").write_text(text + 9 * text.partition("\n")[2])
        del text
        runs = [
            [part(read_csv, name, f"{folder}/s.csv")[1] for name in ("ours", "pandas")]
            for _ in range(3)
        ]
    for name, found in zip(("ours", "pandas"), zip(*runs, strict=True), strict=True):
        assert found[0][1] == runs[0][0][1]
        print(f"  {name}: {np.median([run[0] for run in found]):.2f} s, {found[0][2]}")
