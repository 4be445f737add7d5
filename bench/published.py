"""Our results beside published ones.

    python bench/published.py DATA_FOLDER

The folder holds sipp1991.dta, rhc_nuisances.csv and jtpa_women.csv; docs/real-data.md names
their sources. They are not shipped.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.model_selection import StratifiedKFold

import jaxsens

PENSION = {
    "outcome": "net_tfa",
    "treatment": "e401",
    "covariates": ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"],
}
TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]


def direct_aipw(x, arm, y):
    """A cross-fitted AIPW estimate and its standard error, with no code of ours."""
    score = np.empty(len(y))
    settings = {"max_depth": 3, "learning_rate": 0.05, "min_samples_leaf": 50, "random_state": 0}
    for train, test in StratifiedKFold(5, shuffle=True, random_state=0).split(x, arm):
        e = (
            HistGradientBoostingClassifier(**settings)
            .fit(x[train], arm[train])
            .predict_proba(x[test])[:, 1]
        )
        own = (train[arm[train] == a] for a in (0, 1))
        m0, m1 = (
            HistGradientBoostingRegressor(**settings).fit(x[rows], y[rows]).predict(x[test])
            for rows in own
        )
        score[test] = m1 - m0 + np.where(arm[test], (y[test] - m1) / e, (m0 - y[test]) / (1 - e))
    return score.mean(), score.std() / len(y) ** 0.5


def pension(folder):
    table = pd.read_stata(folder / "sipp1991.dta")
    fit = jaxsens.fit(table, **PENSION)
    frame = (
        fit.qte(TAUS)
        .to_frame()
        .assign(published=[1210, 1000, 4601, 12410, 21550], se=[486, 245, 448, 1018, 2279])
    )
    print(frame.assign(gap_in_se=(frame.lower - frame.published) / frame.se).round(2))
    direct, se = direct_aipw(
        *(table[PENSION[k]].to_numpy(float) for k in ("covariates", "treatment", "outcome"))
    )
    ours = fit.ate().to_frame().lower[0]
    print(
        f"ATE {ours:.0f}; direct AIPW {direct:.0f} (SE {se:.0f}); gap {(ours - direct) / se:.2f} SE"
    )


def catheter(folder):
    table = pd.read_csv(folder / "rhc_nuisances.csv")
    cdf = np.stack([np.c_[1 - table[mean], np.ones(len(table))] for mean in ("mu0", "mu1")])
    fit = jaxsens.from_nuisances(
        outcome=table.Y, treatment=table.Z, thresholds=[0, 1], cdf=cdf, propensity=table.e
    )
    frame = fit.ate(gamma=[1, 2]).to_frame()
    published = [
        [-0.054842, -0.054842, -0.078615, -0.031070],
        [-0.233110, 0.121945, -0.259263, 0.144178],
    ]
    gap = np.abs(frame.iloc[:, 2:].to_numpy() - published)
    print(
        frame,
        f"largest gap: bounds {gap[:, :2].max():.1e}, limits {gap[:, 2:].max():.1e}",
        sep="\n",
    )
    print(fit.frontier("ate").breakdown().head(1), "published: 1.24 and 1.13", sep="\n")


def training(folder):
    table = pd.read_csv(folder / "jtpa_women.csv")
    covariates, others = list(table.columns[3:]), table[table.site != "NE"]
    # The study assigned two of every three applicants to treatment.
    fit = jaxsens.fit(
        table,
        sample="site",
        source_label="NE",
        outcome="Y",
        treatment="T",
        covariates=covariates,
        propensity=2 / 3,
        support=(0, None),
    )
    frame = fit.qte(lam=[1, 1.25, 1.5]).to_frame()
    own = others.groupby("T").Y.quantile([0.25, 0.5, 0.75]).unstack().diff().iloc[1]
    print(frame.assign(other_sites=frame.tau.map(own)))
    print(
        fit.ate(lam=[1, 1.25])
        .to_frame()
        .assign(other_sites=others.groupby("T").Y.mean().diff().iloc[1])
    )


def smoking(_):
    source, target = jaxsens.datasets.nhefs()
    fit = jaxsens.fit(source, target, outcome="wt82_71", treatment="qsmk", covariates=list(target))
    for how in (
        {},
        {"estimator": "plug_in"},
        {"estimator": "no_propensity"},
        {"estimator": "plug_in", "relaxation": "product"},
    ):
        frame = fit.qte(gamma=[1, 2], lam=[1, 1.5], **how).to_frame()
        for pair, rows in list(frame.groupby(["gamma", "lam"]))[3 * bool(how) :]:
            hulls = " | ".join(f"[{row.lower:.2f}, {row.upper:.2f}]" for row in rows.itertuples())
            print(how, pair, hulls, f"| {(rows.upper - rows.lower).mean():.2f}")
    print(fit.diagnostics(), fit.frontier(), fit.frontier(estimator="plug_in"), sep="\n")


if __name__ == "__main__":
    for check in (pension, catheter, training, smoking):
        print(f"\n{check.__name__}", flush=True)
        check(Path(sys.argv[1]))
