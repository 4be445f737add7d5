"""Our results beside published ones.

    python bench/published.py DATA_FOLDER [check ...]

docs/real-data.md names the folder's files and their sources. They are not shipped.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.model_selection import StratifiedKFold

import jaxsens
from jaxsens.engine.limits import contrasts
from jaxsens.engine.process import functionals
from jaxsens.engine.process.curves import ORIGIN
from jaxsens.runtime.threads import computing

PENSION = {
    "outcome": "net_tfa",
    "treatment": "e401",
    "covariates": ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"],
}
BREAST = {"outcome": "rfstime", "treatment": "hormon", "event": "status", "horizon": 1826}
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


def brief(result):
    frame = result.to_frame()
    rows = frame[["lower", "upper", "ci_lower", "ci_upper"]].to_numpy()
    text = "; ".join(
        f"{a:.4g}{f' to {b:.4g}' * (a != b)} ({c:.4g} to {d:.4g})" for a, b, c, d in rows.tolist()
    )
    return text + " NOT RELIABLE" * (not result.reliable)


def sites(folder):
    """Each JTPA site, carried to the other fifteen."""
    table = pd.read_csv(folder / "jtpa_women.csv")
    roles = {
        "outcome": "Y",
        "treatment": "T",
        "covariates": list(table.columns[3:]),
        "propensity": 2 / 3,
    }
    for site, rows in table.site.value_counts().items():
        fit = jaxsens.fit(table, sample="site", source_label=site, target_outcome="Y", **roles)
        own, least = (
            table[table.site != site].groupby("T").Y.mean().diff().iloc[1],
            fit.least_shift().to_frame(),
        )
        print(
            site,
            rows,
            f"{own:.0f}",
            brief(fit.ate()),
            f"Λ {least.estimate[0]:.2f} {least.ci_lower[0]:.2f}",
            end=" | ",
        )
        print("" if fit.reliable else fit.ate().warnings[0])


def trials(folder):
    """Restricted means with no covariates."""
    table = pd.read_csv(folder / "pbc.csv").assign(years=lambda d: d.time / 365.25)
    fit = jaxsens.fit(
        table,
        outcome="years",
        treatment="trt",
        treated=1,
        covariates=[],
        event="status",
        event_value=2,
        horizon=10,
    )
    print("pbc", brief(fit.means()), brief(fit.ate()))
    fit = jaxsens.fit(folder / "gbsg.csv", **BREAST | {"covariates": []})
    print("gbsg", brief(fit.means()), brief(fit.survival(1826)))


def breast(folder):
    source, target = (
        pd.read_csv(folder / f"{name}.csv") for name in ("gbsg", "rotterdam_node_positive")
    )
    roles = BREAST | {"covariates": list(target)}
    rows = jaxsens.fit(source, target, **roles)
    summary = jaxsens.Summary(target.mean().to_dict(), n=len(target))
    fits = {
        "study": jaxsens.fit(source, **roles),
        "rows": rows,
        "trimmed": rows.trim(),
        "means": jaxsens.fit(source, summary, **roles),
    }
    for name, fit in fits.items():
        limit = fit.frontier("ate").breakdown().iloc[1]
        print(
            name,
            brief(fit.ate()),
            "| risk ratio",
            brief(fit.risk(scale="ratio")),
            f"| Λ {limit.estimate:.2f} {limit.ci_lower:.2f}",
            *fit.warnings,
            sep="\n  ",
        )


def arms(folder):
    table = pd.read_csv(folder / "actg175.csv")
    covariates = [name for name in table if name not in ("arms", "cd420", "cd496", "days", "cens")]
    for arm in (1, 2, 3):
        fit = partial(
            jaxsens.fit, table, treatment="arms", treated=arm, control=0, covariates=covariates
        )
        print(
            arm,
            brief(fit(outcome="cd420").ate()),
            "| cd496",
            brief(fit(outcome="cd496", missing="model").ate()),
        )


def trainees(folder):
    table = pd.read_csv(folder / "lalonde.csv")
    fit = partial(
        jaxsens.fit, table, outcome="re78", treatment="treat", covariates=list(table)[1:-1]
    )
    treated = fit(population="treated")
    print(
        "treated",
        brief(treated.ate(gamma=[1, 1.5])),
        treated.warnings,
        "\neveryone",
        brief(fit().ate()),
    )


def survey(folder):
    """With an outcome that equals a covariate, the target's design is the only source of error."""
    target = pd.read_csv(folder / "nhanes_design.csv").dropna(subset="HI_CHOL")
    source = pd.DataFrame({"HI_CHOL": np.arange(40_000) // 2 % 2, "a": np.arange(40_000) % 2})
    design = {
        "target_weights": "WTMEC2YR",
        "target_strata": "SDMVSTRA",
        "target_cluster": "SDMVPSU",
    }
    fit = jaxsens.fit(
        source.assign(y=source.HI_CHOL),
        target,
        outcome="y",
        treatment="a",
        covariates=["HI_CHOL"],
        learner="cells",
        **design,
    )
    with computing():
        process = fit._study.process()
        control = contrasts.Contrast(functionals.mean(process), signs=(1, 0))
        means = control.what.origin
        se = contrasts.draw(None, process, control, means, ORIGIN)[0].se[0, 0]
    print(
        f"prevalence {100 * means[0, 0, 0]:.2f}%, SE {100 * se:.3f} points; published 11.2 and 0.54"
    )


def smoking(_):
    source, target = jaxsens.datasets.nhefs()
    fit = jaxsens.fit(
        source, target, outcome="wt82_71", treatment="qsmk", covariates=list(target), balance=False
    )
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


def competition(folder):
    """ACIC 2016, in SDs of the outcome."""
    x, outcomes, known = (
        pd.read_csv(folder / f"acic2016_{name}")
        for name in ("covariates.csv.gz", "outcomes.csv.gz", "truth.csv")
    )
    rows = []
    for k in known.setting:
        table = x.assign(a=outcomes[f"a{k}"], y=outcomes[f"y{k}"])
        fit = jaxsens.fit(
            table, outcome="y", treatment="a", covariates=list(x), population="treated"
        )
        cuts, cdf = fit._study.nuisances[:2]
        effects = (np.diff(cuts) @ (cdf[0] - cdf[1])[:-1])[table.a == 1]
        # The noise has an SD of 1, and the effects vary among the treated.
        least = 3.92 * np.sqrt((effects.var() + 1) / effects.size + 1 / (table.a == 0).sum())
        rows.append(fit.ate().to_frame().assign(least=least))
    ours = pd.concat(rows, ignore_index=True)
    for name, estimate in (("ours", ours.lower), ("BART", known.bart), ("best", known.best)):
        print(f"{name}: error {np.sqrt((((estimate - known.truth) / known.sd) ** 2).mean()):.4f}")
    print(
        f"covers {known.truth.between(ours.ci_lower, ours.ci_upper).mean():.2f}, length "
        f"{((ours.ci_upper - ours.ci_lower) / known.sd).mean():.4f}; for a population, at least "
        f"{(ours.least / known.sd).mean():.4f}"
    )


def sharpness(_):
    """Dorn, Guo and Kallus's simulation, at Γ = 3."""
    truth, frames = 4 / 3 * (3 - 1 / 3) * norm.pdf(norm.ppf(3 / 4)), []
    for rng in map(np.random.default_rng, range(100)):
        x = rng.uniform(-1, 1, (1000, 5))
        a = 1 * (rng.random(1000) < expit(-x[:, 0] - 0.5 * (x[:, 1] > 0) - 0.5 * x[:, 1] * x[:, 2]))
        mean = 2 * np.sign(x[:, 0]) + x[:, 1] + x[:, 1] * x[:, 2]
        table = pd.DataFrame(x).add_prefix("x")
        data = table.assign(a=a, y=mean + (1 + x[:, 3] ** 2) * rng.normal(size=1000))
        result = jaxsens.fit(data, outcome="y", treatment="a", covariates=list(table)).ate(gamma=3)
        frames.append(result.to_frame().assign(sharp=result.sharp))
    rows = pd.concat(frames)
    print(
        f"{(rows.upper - rows.lower).mean() / 2 - truth:.3f} too far out, length "
        f"{(rows.ci_upper - rows.ci_lower).mean():.2f}, called sharp {rows.sharp.mean():.2f}, "
        f"covers {((rows.ci_lower <= -truth) & (truth <= rows.ci_upper)).mean():.2f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    for check in (
        pension,
        catheter,
        training,
        sites,
        trials,
        breast,
        arms,
        trainees,
        survey,
        smoking,
        competition,
        sharpness,
    ):
        if check.__name__ in sys.argv[2:] or not sys.argv[2:]:
            print(f"\n{check.__name__}", flush=True)
            check(Path(sys.argv[1]))
