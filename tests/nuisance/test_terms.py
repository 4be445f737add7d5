"""The search for terms, against plain loops, least squares and known truth."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr, ndtri
from scipy.stats import rankdata

import jaxsens
from helpers import analyse, coin, covers, quick_jit, row, seeds, table, width
from jaxsens.nuisance import folds
from jaxsens.nuisance.terms import factors, least_squares, proposals
from jaxsens.nuisance.terms.finder import Finder


def task_of(x, weight=None):
    weight = np.ones(len(x), np.float32) if weight is None else weight
    layout = {"cell": None, "fold": None, "holdout": None, "folds": 1, "cells": 1}
    return folds.Task(x=x.astype(np.float32), weight=weight, rows=len(x), size=len(x), **layout)


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def test_each_shape_is_what_its_name_says():
    x = np.random.default_rng(0).normal(size=(3000, 2)).astype(np.float32)
    bins = factors.make_bins(x, np.ones(3000))
    v, knot = x[:, 1], bins.edges[1, 100]
    score, at = ndtri((rankdata(v) - 0.5) / 3000), ndtri(100 / 255)
    shapes = [1 + 0 * v, 3 * np.arcsinh(v / 3), v, score, v > knot, v <= knot]
    shapes += [h.clip(0) for h in (v - knot, knot - v, score - at, at - score)]
    terms = factors.alone(np.array(1), np.arange(10), 100)
    found = bins.values(x, terms)
    assert (
        abs(found - shapes).mean(1) < [0.02 if k in (3, 8, 9) else 1e-6 for k in range(10)]
    ).all()
    product = factors.times(factors.alone(np.zeros(10, int), factors.VALUE), terms)
    assert_allclose(bins.values(x, product), found * x[:, 0], atol=1e-5)


@pytest.mark.parametrize("rng", seeds(3))
def test_a_sweep_gives_each_columns_change_in_the_sum_of_squares(rng):
    h, inside = rng.normal(size=(40, 7)), np.r_[True, rng.random(3) < 0.6]

    def error(columns):
        return np.linalg.lstsq(h[:, sorted(columns)], h[:, -1])[1].item()

    swept, used = least_squares._swept(h.T @ h, inside, 1), set(np.flatnonzero(inside))
    changes = [abs(error(used ^ {k}) - error(used)) for k in range(1, 6)]
    assert_allclose(swept[-1, :-1] ** 2 / abs(np.diag(swept)[:-1]), changes, rtol=1e-6)


def test_the_step_that_is_proposed_is_the_best_of_all():
    rng = np.random.default_rng(0)
    x = rng.integers(40, 90, (800, 1)).astype(np.float32) / 20
    finder, y = Finder(task_of(x)), 0.5 * (x[:, 0] > 3.2) + rng.normal(size=800)
    one = np.ones((1, 800), np.float32)
    residuals = proposals.Residuals(y, one[0], one[0])
    place = proposals._place_knots(finder.book, np.zeros(1, int), one, residuals)[0, 0]
    line, cuts = finder.book.features[2, 0], np.unique(x)[:-1]
    errors = [np.linalg.lstsq(np.c_[one[0], line, x > cut], y)[1].item() for cut in cuts]
    assert finder.bins.edges[0, place] == cuts[np.argmin(errors)]


SIGNALS = {
    "step": lambda z: (z, 2.0 * (z[:, 3] > 0.4)),
    "skew": lambda z: (np.exp(2 * z) / 30, z[:, 0]),
    "product": lambda z: (z, z[:, 18] * z[:, 19]),
    "corner": lambda z: (z, 3.0 * (z[:, 0] > 0) * (z[:, 1] < 0.5)),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_it_finds_what_a_line_misses_in_any_order_of_columns(name):
    rng = np.random.default_rng(0)
    x, truth = SIGNALS[name](rng.normal(size=(2000, 20)))
    y, weight = truth + rng.normal(size=2000), np.float32(np.arange(2000) < 1500)
    forward, backward = (
        Finder(task_of(columns, weight)).fit((), y, weight).predictor for columns in (x, x[:, ::-1])
    )
    assert rms((forward - truth)[1500:]) < 0.3 * truth.std()
    assert_allclose(forward, backward, atol=0.01)


def test_noise_and_outliers_seldom_earn_a_term():
    found = 0
    for rng, tail in itertools.product(seeds(15), (30, 1.5)):
        x, weight = rng.normal(size=(600, 8)), np.ones(600, np.float32)
        y = x[:, 0] * 0.1 + rng.standard_t(tail, 600)
        found += Finder(task_of(x)).fit((), y / y.std(), weight).any
    assert found <= 4


def test_a_traced_search_equals_numpys():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=(900, 3)).astype(np.float32), np.arange(900) % 2
    counts = rng.poisson(np.exp((x[:, 0] > 0.5) + 0.6 * arm * x[:, 1])).astype(np.float32)

    def log_rates(x, arm, counts):
        weight = 0 * counts + 1
        return Finder(task_of(x, weight), arm).poisson((), counts, weight, weight, 0 * counts)

    expected, found = log_rates(x, arm, counts), quick_jit(log_rates)(x, arm, counts)
    assert_allclose(jax.device_get(found.predictor), expected.predictor, atol=0.02)
    assert rms(expected.predictor - (x[:, 0] > 0.5) - [0 * arm, 0.6 * x[:, 1]]) < 0.15


def stepped(rng, n=2000):
    x = rng.uniform(-1, 1, (n, 3))
    mean, scale = 2 * np.sign(x[:, 0]) + x[:, 1] * x[:, 2], 0.5 + x[:, 1] ** 2
    a = coin(rng, expit(1.5 * (x[:, 0] > 0) - 0.75))
    return table(x, a=a, y=mean + a + scale * rng.normal(size=n)), mean, scale


def test_auto_fits_location_and_scale_and_says_what_it_found(tmp_path):
    data, mean, scale = stepped(np.random.default_rng(0))
    fitted = jaxsens.fit(data, outcome="y", treatment="a", covariates=["x0", "x1", "x2"])
    cuts, cdf = fitted._study.nuisances[:2]
    assert rms(cdf - ndtr((cuts[:, None] - mean - np.arange(2)[:, None, None]) / scale)) < 0.04
    stages = fitted.diagnostics().stages().set_index(["nuisance", "stage"])
    loss, e = stages.held_out_loss, fitted._study.nuisances.probabilities.propensity
    assert loss["propensity", "network"] == pytest.approx(-np.log(e[data.a, data.index]).mean())
    assert loss["outcome", "terms"] < 0.7 * loss["outcome", "linear"]
    assert {"a step in x0", "x1 × x2"} <= set(stages.found["outcome", "terms"].split("; "))
    # The sharp bound on a normal mean, at Γ = 3.
    result, half = fitted.ate(gamma=3), scale.mean() * (3 - 1 / 3) * 0.3178
    assert result.sharp and (row(result).upper - row(result).lower) / 2 == pytest.approx(half, 0.07)
    fitted.save(tmp_path / "fit")
    assert jaxsens.load(tmp_path / "fit").diagnostics().stages().equals(stages.reset_index())


@pytest.mark.parametrize("wrong", ["location", "spread"])
def test_a_wrong_cdf_is_valid_but_not_sharp(wrong):
    rng = np.random.default_rng(0)
    x, a, noise = rng.normal(size=(1500, 2)), np.arange(1500) % 2, rng.normal(size=1500)
    y = 2 * np.sign(x[:, 0]) + noise if wrong == "location" else noise * (0.1 + x[:, 0] ** 2)
    bent, straight = (analyse(table(x, a=a, y=a + v)) for v in (y, x[:, 0] + noise))
    frontier = bent.frontier("ate", gamma=[1, 2], lam=[1, 2])
    assert frontier.reliable and not frontier.sharp and wrong in frontier.warnings[0]
    assert bent.ate().sharp and not bent.ate(gamma=2).sharp and straight.ate(gamma=2).sharp


@pytest.mark.parametrize("name", ["step", "skew", "product"])
def test_balancing_finds_what_a_linear_model_leaves(name):
    hits = 0
    for rng in seeds(8):
        x, signal = SIGNALS[name](rng.normal(size=(1500, 20)))
        a = coin(rng, expit(0.7 * (signal - signal.mean())))
        data = table(x, a=a, y=a + 1.5 * signal + rng.normal(size=1500))
        hits += covers(result := analyse(data).ate(), 1)
    backward = analyse(data, covariates=[f"x{k}" for k in range(20)][::-1]).ate()
    assert hits >= 7 and abs(row(result).lower - row(backward).lower) < 0.02 * width(result)


def test_auto_finds_a_step_in_a_hazard():
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(2000, 2)), np.arange(2000) % 2
    rate, end = np.exp(1.5 * (abs(x[:, 0]) > 0.8) - 1), rng.exponential(3, 2000)
    time = rng.exponential(1 / rate)
    data = table(x, a=a, y=np.minimum(time, end), died=time <= end)
    errors = []
    for name in ("auto", "linear"):
        cuts, cdf = analyse(data, event="died", horizon=2, learner=name)._study.nuisances[:2]
        errors.append(rms(cdf + np.expm1(-cuts[:, None] * rate)))
    assert errors[0] < 0.06 and errors[1] > 0.15


def test_a_small_sample_averages_over_splits():
    data = stepped(np.random.default_rng(0), 400)[0]
    roles = {"outcome": "y", "treatment": "a", "covariates": ["x0", "x1", "x2"], "folds": 2}
    first, second = (jaxsens.fit(data, seed=seed, **roles) for seed in (0, 1))
    assert abs(row(first.ate()).lower - row(second.ate()).lower) < 0.1 * width(first.ate())
    gammas = [row(fitted.calibrate("x0")).gamma for fitted in (first, second)]
    assert max(gammas) < 1.3 * min(gammas)
