"""Balanced weights and their errors, against plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, t

from helpers import N1, analyse, coin, fit, row, table, tables, usual_fit
from jaxsens.engine.limits.critical import student
from jaxsens.engine.process import evaluate
from jaxsens.engine.process.evaluation_points import Points, at_thresholds
from jaxsens.runtime.threads import computing


def test_each_arm_matches_the_targets_means_and_squares():
    source, target = tables()
    weight = usual_fit()._study.process().rows.weight[:N1]
    for arm in (0, 1):
        own = weight * (source.a == arm)
        assert own.sum() == pytest.approx(1)
        assert_allclose(own @ source[list(target)], target.mean(), atol=1e-3)
        assert own @ source.x**2 == pytest.approx((target.x**2).mean(), abs=0.02)


@computing()
def test_an_error_is_the_estimates_derivative_in_a_rows_weight():
    study = usual_fit()._study
    process, one = study.process(), np.ones(1)
    points = Points(
        one.astype(int),
        0 * one,
        2 * one,
        1.5 * one,
        at_thresholds(process, np.array([35])),
    )
    errors, rows = evaluate.influence(process, points)[0], np.arange(0, 2400, 60)

    def nudged(index):
        weight = study.sample.weight * np.where(np.arange(2400) == index, 1.01, 1)
        weight = np.concatenate([weight[part] / weight[part].sum() for part in study.sample.parts])
        return evaluate.sums(
            replace(study, sample=replace(study.sample, weight=weight)).process(), points
        )[0]

    slopes = (np.array([nudged(index) for index in rows]) - nudged(-1)) / 0.01
    assert np.linalg.norm(errors[rows] - slopes) < 0.12 * np.linalg.norm(slopes)


def test_without_balancing_it_is_the_papers_estimator():
    source, target = tables()
    binary = source.assign(y=1 * (source.y > 1))
    fitted = fit(binary, target, balance=False)
    cdf, (e, ratio, _) = fitted._study.nuisances[1:3]
    risk = 1 - cdf[:, 0]
    arms = [
        risk[a, N1:].mean()
        + np.mean(ratio[:N1] * (source.a == a) / e[a, :N1] * (binary.y - risk[a, :N1]))
        for a in (0, 1)
    ]
    assert row(fitted.ate()).lower == pytest.approx(arms[1] - arms[0], abs=1e-6)


def test_random_groups_give_the_errors_of_the_units_even_in_sorted_data():
    rng = np.random.default_rng(0)
    x, a = np.sort(rng.normal(size=(40_000, 1)), 0), coin(rng, np.full(40_000, 0.5))
    found = row(analyse(table(x, a=a, y=a * 3 * x[:, 0] + rng.normal(size=40_000))).ate())
    assert found.ci_upper - found.upper == pytest.approx(1.96 * np.sqrt((9 + 4) / 40_000), rel=0.05)


@pytest.mark.parametrize("freedom", [3, 5, 12, 100, 1e6])
def test_student_values(freedom):
    assert student(norm.ppf(0.975), np.float64(freedom)) == pytest.approx(
        t.ppf(0.975, freedom), rel=0.015
    )
