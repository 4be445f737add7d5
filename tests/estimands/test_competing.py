"""Competing events, against Aalen and Johansen's estimate, a plain loop and known truth."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsens
from helpers import analyse, coin, command, covers, row, seeds, table, width
from jaxsens import simulate
from jaxsens.nuisance import censoring, spells

ROLES = {"event": "how", "event_value": 1, "competing": 2, "horizon": 2}


def rates(x, a):
    return np.stack([0.3 * np.exp(0.6 * x), 0.2 * np.exp(0.5 * x + a)])


def incidence(x, a):
    own = rates(x, a)
    return own[0] / own.sum(0) * -np.expm1(-2 * own.sum(0))


def cohort(rng, n):
    x = rng.normal(size=n)
    a = coin(rng, expit(0.5 * x))
    ends = np.vstack([rng.exponential(np.exp(1.4 - 0.5 * x)), rng.exponential(1 / rates(x, a))])
    return table(x, a=a, y=ends.min(0), how=ends.argmin(0))


@pytest.mark.parametrize(("n", "tolerance"), [(260, 1e-6), (3000, 1e-3)])
def test_with_no_covariates_it_is_aalen_and_johansens(n, tolerance):
    data, times = cohort(np.random.default_rng(0), n), [0.3, 1, 2]
    fitted = analyse(data, covariates=[], thresholds=181, **ROLES)
    curves, variance = [], 0
    for _, arm in data.groupby("a"):
        reference = AalenJohansenFitter().fit(arm.y, arm.how, event_of_interest=1)
        curves += reference.cumulative_density_.iloc[:, 0].asof(times).tolist()
        variance += reference.variance_.asof(2.0)
    assert_allclose(1 - fitted.survival(times).to_frame().lower, curves, atol=tolerance)
    assert width(fitted.risk()) == pytest.approx(3.92 * variance**0.5, rel=0.15)


def test_the_residual_is_its_formula():
    rng = np.random.default_rng(0)
    stop, how = rng.integers(-1, 6, 40), rng.integers(3, size=40)
    how, (own, other), followed = (
        how * (stop >= 0),
        rng.uniform(0, 0.3, (2, 6, 40)),
        rng.uniform(0.3, 1, (6, 40)),
    )
    given = spells.make_spells(0 * stop, stop, how > 0, np.ones(40), 6)
    found = censoring.augment(given, how == 1, (own, own + other), followed).below
    alive = np.cumprod(1 - own - other, 0)
    cdf, step = np.cumsum(own * alive / (1 - own - other), 0), np.arange(6)[:, None]
    first = ((stop == step) & (how == 1)) - (stop >= step) * own
    either = ((stop == step) & (how > 0)) - (stop >= step) * (own + other)
    for y in range(6):
        terms = (first - (cdf[y] - cdf) / alive * either) / followed
        assert_allclose(found[y], cdf[y] + terms[: y + 1].sum(0), atol=1e-5)


def test_bounds_on_the_treated_hold_the_truth_beyond_no_bias():
    x = np.random.default_rng(0).normal(size=200_000)
    weight, p = expit(0.5 * x), incidence(x, 0)
    others = np.maximum(p / 1.5, 1 - 1.5 * (1 - p)), np.minimum(1.5 * p, 1 - (1 - p) / 1.5)
    truth = np.average(incidence(x, 1) - others[::-1], 1, weight)
    fits = [analyse(cohort(rng, 1500), population="treated", **ROLES) for rng in seeds(10)]
    results = [fitted.risk(gamma=1.5) for fitted in fits]
    assert sum(covers(r, truth) for r in results) >= 9 and all(r.reliable for r in results)
    assert_allclose(pd.DataFrame(map(row, results))[["lower", "upper"]].mean(), truth, atol=0.025)


def test_it_is_labelled_saved_and_simulated(tmp_path):
    fitted = analyse(cohort(np.random.default_rng(0), 800), **ROLES)
    fitted.save(tmp_path / "fit")
    loaded = jaxsens.load(tmp_path / "fit")
    for ask in ("risk", "ate", "survival", "calibrate"):
        assert repr(getattr(loaded, ask)()) == repr(result := getattr(fitted, ask)())
        assert "cumulative incidence" in repr(result).splitlines()[0]
    drawn = simulate.Design.from_fit(loaded).sample(jax.random.key(0), 20_000, 10)
    sample = fitted._study.sample
    for name in ("event", "competing"):
        seen = (getattr(sample, name) & (sample.outcome <= 2)).mean()
        assert np.mean(getattr(drawn, name)) == pytest.approx(seen, abs=0.03)


def test_a_cdisc_table_in_one_command(tmp_path):
    data = cohort(np.random.default_rng(0), 400)
    rows = data.assign(USUBJID=range(400), CNSR=np.array([1, 0, 2])[data.how], PARAMCD="REL")
    pd.concat([rows, rows.assign(PARAMCD="OS", CNSR=0)]).to_csv(tmp_path / "adtte.csv")
    flags = "--outcome y --treatment a --covariates x0 --event CNSR --competing 2 --horizon 2"
    flags += " --where PARAMCD=REL --learner linear --thresholds 61 --no-frontier --json"
    found = json.loads(command("analyze", tmp_path / "adtte.csv", *flags.split()).stdout)
    assert found["risk"][0]["lower"] == pytest.approx(row(analyse(data, **ROLES).risk()).lower)
    assert "cumulative incidence" in found["reading"][0]
