"""Censored times, missing outcomes and risks."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression

import jaxsens
import reference
from helpers import PAIRS, analyse, coin, covers, row, table

TIMES = {"event": "died", "horizon": 3}


def rate(x, a):
    return np.exp(-1 + 0.9 * x - 0.6 * a)


def loss(x, a):
    return np.exp(-1.6 + 0.9 * x + 0.4 * a)


def cohort(n=2000, seed=0):
    """The sick both die and leave early."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.5, 1.5, n)
    a = coin(rng, expit(0.4 * x))
    time, end = rng.exponential(1 / rate(x, a)), rng.exponential(1 / loss(x, a)).clip(max=5)
    return table(x[:, None], a=a, y=np.minimum(time, end), died=time <= end)


def true_survival(times):
    x = np.linspace(-1.5, 1.5, 2001)[:, None]
    return np.array([np.exp(-rate(x, a) * times).mean(0) for a in (0, 1)])


def true_effect():
    return 3 * np.diff(true_survival((np.arange(600) + 0.5) / 200).mean(1)).item()


@pytest.mark.parametrize("learner, folds", [("cells", 1), ("linear", 5), ("mlp", 5)])
def test_without_covariates_it_is_kaplan_and_meiers(learner, folds):
    data, tolerance = cohort(800).round({"y": 1}), 1e-5
    fitted = analyse(data, covariates=[], learner=learner, folds=folds, **TIMES)
    curves, means = fitted.survival([0, 0.35, 1, 2.2, 3]).to_frame(), fitted.means().to_frame()
    for arm, rows in data.groupby("a"):
        theirs = KaplanMeierFitter().fit(rows.y, rows.died)
        assert_allclose(
            curves[curves.arm == arm].lower, theirs.predict([0, 0.35, 1, 2.2, 3]), atol=tolerance
        )
        exact = theirs.predict(np.arange(30) / 10 + 0.05).sum() / 10
        assert exact == pytest.approx(restricted_mean_survival_time(theirs, 3), abs=0.01)
        assert means.lower[arm] == pytest.approx(exact, abs=3 * tolerance)
    assert (
        fitted.survival().at_risk().query("time == 1").at_risk.tolist()
        == (data.y >= 1).groupby(data.a).sum().tolist()
    )


@pytest.mark.parametrize("wrong", [("cdf",), ("censoring",), ("cdf", "censoring")])
def test_one_right_model_is_enough(wrong):
    learner = dict.fromkeys(["cdf", "propensity", "censoring"], "linear") | dict.fromkeys(
        wrong, DummyClassifier()
    )
    found = analyse(cohort(12_000), learner=learner, balance=False, **TIMES).survival(3).to_frame()
    error = np.abs(found.lower - true_survival(3)[:, 0]).max()
    assert error < 0.018 if len(wrong) == 1 else error > 0.03


@pytest.mark.parametrize("learner", ["mlp", LogisticRegression()])
def test_every_result_holds_the_truth(learner, tmp_path):
    analyse(cohort(), learner=learner, **TIMES).save(tmp_path / "fit")
    fitted, alive = jaxsens.load(tmp_path / "fit"), true_survival(np.array([1, 2, 3]))
    curves = fitted.survival([1, 2, 3]).to_frame()
    assert ((curves.ci_lower < alive.ravel()) & (alive.ravel() < curves.ci_upper)).all()
    assert covers(fitted.ate(), true_effect()) and fitted.ate().reliable
    assert covers(fitted.risk(2, "ratio"), (1 - alive[1, 1]) / (1 - alive[0, 1]))
    assert row(fitted.risk()).lower == pytest.approx(curves.lower[2] - curves.lower[5], abs=1e-6)
    grid = np.linspace(0, 3, 601)
    assert covers(
        fitted.qte(0.25, alpha=0.01),
        np.diff([np.interp(0.25, 1 - s, grid) for s in true_survival(grid)]).item(),
    )


def test_own_survival_predictions():
    data, cuts = cohort(), np.linspace(0.05, 3, 60)
    x, a = data.x0.to_numpy()[:, None], data.a.to_numpy()[:, None]
    fitted = jaxsens.from_nuisances(
        outcome=data.y, treatment=data.a, event=data.died, thresholds=cuts,
        propensity=expit(0.4 * data.x0),
        cdf=[1 - np.exp(-rate(x, arm) * cuts) for arm in (0, 1)],
        followed=np.exp(-loss(x, a) * cuts),
    )  # fmt: skip
    assert row(fitted.ate()).lower == pytest.approx(
        row(analyse(data, **TIMES).ate()).lower, abs=0.02
    )


def test_a_quantile_that_is_not_reached_is_unbounded():
    result = analyse(cohort(), event="died", horizon=2).qte([0.5, 0.9])
    half, most = result.to_frame().itertuples()
    assert 0 < half.lower < 2 and half.upper == half.ci_upper == np.inf
    assert (most.lower, most.upper) == (-np.inf, np.inf) and "by the horizon" in result.warnings[0]


def test_the_default_horizon_is_stated_and_a_late_one_is_not_reliable():
    data = cohort()
    fitted = analyse(data, event="died")
    assert f"{fitted.horizon:g}" in fitted.warnings[0] and fitted.reliable
    at, after = (
        rows.groupby(data.a).mean().min()
        for rows in (data.y >= fitted.horizon, data.y > fitted.horizon)
    )
    assert after < 0.1 <= at
    end = np.random.default_rng(0).exponential(np.where(data.x0 < 0, 0.4, 50))
    late = analyse(
        data.assign(y=np.minimum(data.y, end), died=data.died & (data.y < end)), **TIMES
    ).ate()
    assert not late.reliable and "Censoring is heavy" in " ".join(late.warnings)


@pytest.mark.parametrize(
    "change, options, message",
    [
        ({}, {"horizon": 6}, "horizon must be .* ends at y = 5"),
        ({"y": lambda t: t.y - 0.1}, {}, "'y'.*must not be negative"),
        ({"died": lambda t: t.died + 1}, {}, "'died' holds '1' and '2'.*event_value="),
        ({"died": lambda t: t.index % 3}, {}, "'died' holds '0', '1' and '2'.*event_value="),
        ({"died": 0}, {}, "No event is seen"),
        ({}, {"event": None}, "horizon needs event="),
    ],
)
def test_bad_times_are_refused(change, options, message):
    with pytest.raises(jaxsens.InputError, match=message):
        analyse(cohort(300).assign(**change), **TIMES | options)


def test_competing_events_are_named_and_times_past_the_horizon_refused():
    fitted = analyse(cohort(600).assign(died=lambda t: t.index % 3), event_value=2, **TIMES)
    assert "competing event" in fitted.warnings[0]
    with pytest.raises(jaxsens.InputError, match="between 0 and the horizon, 3"):
        fitted.survival([1, 4])


def test_outcomes_missing_at_random():
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(4000, 1)), coin(rng, np.full(4000, 0.5))
    y = np.where(
        rng.random(4000) < expit(-1 + a * (0.5 + x[:, 0])),
        np.nan,
        a * (1 + x[:, 0]) + rng.normal(size=4000),
    )
    fitted = analyse(table(x, a=a, y=y), missing="model")
    assert covers(fitted.ate(), 1) and covers(fitted.qte(0.5), 1)
    assert not covers(analyse(table(x, a=a, y=y), missing="drop").ate(), 1)
    shares = fitted.diagnostics().to_frame().set_index("metric").value.filter(like="missing_share")
    assert_allclose(shares, pd.Series(np.isnan(y)).groupby(a).mean())


def test_risks_on_every_scale_solve_the_linear_program():
    data = pd.DataFrame({"a": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [540, 60, 320, 80]})
    fitted = analyse(data, counts="n", learner="cells", folds=1)
    control, treated = (
        np.array(reference.two_layer_program([1 - p, p], [0, 1], e, 2, 1.5))
        for p, e in ((0.1, 0.6), (0.2, 0.4))
    )
    assert_allclose(
        fitted.means(gamma=2, lam=1.5).to_frame()[["lower", "upper"]], [control, treated], atol=1e-6
    )
    odds = (treated / (1 - treated)) / (control / (1 - control))[::-1]
    for scale, truth in {
        "difference": treated - control[::-1],
        "ratio": treated / control[::-1],
        "odds": odds,
    }.items():
        assert_allclose(
            fitted.risk(scale=scale, **PAIRS).to_frame().iloc[-1][["lower", "upper"]],
            truth,
            atol=1e-5,
        )
    katz = 2 * np.exp(np.array([-1.96, 1.96]) * np.sqrt(0.9 / 60 + 0.8 / 80))
    assert_allclose(row(fitted.risk(scale="ratio"))[["ci_lower", "ci_upper"]], katz, rtol=0.05)
    found = fitted.frontier("risk", scale="ratio").breakdown().set_index("along")
    assert (
        found.estimate["lam"] == pytest.approx(2**0.5, rel=1e-3)
        and 1 < found.ci_lower["lam"] < 1.25
    )


def test_an_arm_with_no_events_gives_an_unbounded_ratio_and_a_real_limit_on_its_risk():
    data = pd.DataFrame({"a": [0, 1, 1], "y": [0, 0, 1], "n": [200, 195, 5]})
    fitted = analyse(data, counts="n")
    assert (
        row(fitted.risk(scale="ratio")).ci_upper == np.inf and row(fitted.means()).ci_upper > 0.014
    )
    with pytest.raises(jaxsens.InputError, match="needs at="):
        analyse(cohort(300)).risk()
