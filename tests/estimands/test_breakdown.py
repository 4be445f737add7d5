"""Breakdown values are roots, whatever grid is drawn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from helpers import GRID, analyse, coin, row, table, usual_fit

SMALL = {"gamma": [1, 1.1], "lam": [1, 1.1]}


def breakdown(fitted, tau, **options):
    return fitted.frontier(tau, **options).breakdown().set_index("along")


@pytest.mark.parametrize("tau, null", [(0.5, 0), (0.2, 2), ("ate", 0)])
def test_each_value_is_where_the_hull_or_its_limit_reaches_the_null(tau, null):
    def reaches(gamma, lam, ends):
        ask = (
            usual_fit().ate
            if tau == "ate"
            else lambda **pair: usual_fit().qte(tau, **pair, draws=399)
        )
        low, high = row(ask(gamma=gamma, lam=lam))[ends]
        return low <= null <= high

    found = breakdown(usual_fit(), tau, null=null, **SMALL)
    for along, values in found.iterrows():
        share = np.log(values.gamma) / np.log(values.estimate)
        checks = [(values.estimate, ["lower", "upper"])] + [
            (values.ci_lower, ["ci_lower", "ci_upper"])
        ] * (along != "product")
        for product, ends in checks:
            before, after = (
                reaches(p**share, p ** (1 - share), ends) for p in (product**0.96, product**1.04)
            )
            assert after and not before, (along, ends)
    assert found.estimate["product"] <= found.estimate.min()


def test_the_grid_changes_nothing_and_the_default_one_fits_the_frontier():
    default = usual_fit().frontier()
    for grid in (SMALL, GRID):
        assert_allclose(
            breakdown(usual_fit(), 0.5, **grid).iloc[:, 1:],
            default.breakdown().iloc[:, 2:],
            rtol=2e-3,
        )
    frame, found = default.to_frame(), default.breakdown().set_index("along").estimate
    assert all(found[name] < frame[name].max() < found[name] ** 3 for name in ("gamma", "lam"))
    assert frame.inner.any() and not frame.outer.all()


def test_the_outer_set_is_near_the_pointwise_one():
    frontier = usual_fit().frontier()
    outer = frontier.curves().query("curve == 'outer' and gamma == 1").lam.min()
    estimate, limit = frontier.breakdown().set_index("along").loc["lam", ["estimate", "ci_lower"]]
    assert 0.9 < np.log(estimate / outer) / np.log(estimate / limit) < 1.45


def test_what_no_confounding_can_break_is_not_given():
    rng = np.random.default_rng(0)
    a = coin(rng, np.full(600, 0.5))
    fitted = analyse(table(rng.normal(size=(600, 1)), a=a, y=9 * a + rng.random(600)))
    result = fitted.frontier(**SMALL)
    assert np.isnan(result.breakdown().estimate[0]) and "no bias up to 1000" in result.warnings[0]


@pytest.mark.parametrize("ask", ["qte", "ate", "cdf", "means"])
def test_more_bias_never_narrows_a_table(ask):
    rng = np.random.default_rng(0)
    a, grid = coin(rng, np.full(120, 0.3)), rng.permutation(np.linspace(1, 1.3, 7))
    fitted = analyse(
        table(rng.normal(size=(120, 2)), a=a, y=rng.lognormal(size=120)), thresholds=25
    )
    frame = getattr(fitted, ask)(gamma=grid, lam=grid).to_frame()
    frame = frame.sort_values(list(frame.columns[:-4]))
    values = (frame.iloc[:, -4:] * [-1, 1, -1, 1]).to_numpy().reshape(-1, 7, 7, 4)
    assert (values[:, 1:] >= values[:, :-1]).all() and (values[:, :, 1:] >= values[:, :, :-1]).all()
