"""Quantiles between thresholds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import analyse, row

N = 60_000


def trial(shape, **options):
    rng, a = np.random.default_rng(0), np.arange(N) % 2
    y = shape(a + rng.normal(size=N))
    return analyse(pd.DataFrame({"a": a, "y": y}), **options), y[a == 0], y[a == 1]


@pytest.mark.parametrize("shape", [np.exp, lambda v: v + 5 * (v > 0.01), lambda v: v.round(2)])
def test_estimates_and_limits_are_the_arms_order_statistics(shape):
    fitted, control, treated = trial(shape)
    for tau in 0.002, 0.3, 0.5, 0.99:
        found = fitted.quantiles(tau).to_frame().query("bound == 'lower'")
        for own, y in zip(found.itertuples(), (control, treated), strict=True):
            assert own.estimate == np.quantile(y, tau, method="inverted_cdf")
            # For two arms at once, a limit is 2.24 binomial standard errors away.
            low, high = tau + np.outer([-1, 1], [1.9, 2.7]) * np.sqrt(tau * (1 - tau) / y.size)
            least, most = np.quantile(y, [low[::-1], high], method="inverted_cdf").T
            assert (least <= [own.ci_lower, own.ci_upper]).all()
            assert (most >= [own.ci_lower, own.ci_upper]).all()


@pytest.mark.parametrize("tau", [0.01, 0.5, 0.995])
def test_an_effects_limits_are_as_short_as_the_data_allow(tau):
    fitted, *arms = trial(lambda v: v)
    step = 1.96 * np.sqrt(tau * (1 - tau) / (N / 2))
    widths = [np.ptp(np.quantile(y, [tau - step / 2**0.5, tau + step / 2**0.5])) for y in arms]
    found = row(fitted.qte(tau))
    assert found.ci_upper - found.ci_lower == pytest.approx(sum(widths), rel=0.12)


def test_limits_allow_for_an_envelope_that_bends_between_thresholds():
    """At Λ = 3 the lower envelope bends at level ¼, where the arm's own CDF is ¾."""
    fitted, _, treated = trial(lambda v: v, thresholds=10)
    found = fitted.quantiles([0.24, 0.25, 0.26], lam=3).to_frame()
    found = found.query("arm == 1 and bound == 'upper'")
    exact = np.quantile(treated, [0.72, 0.75, 1 - 0.74 / 3])
    assert (found.ci_lower <= exact).all() and (exact <= found.ci_upper).all()


def test_atoms_and_the_users_thresholds_are_kept():
    assert_allclose(row(trial(lambda v: v.clip(0))[0].qte(0.1))[3:], 0)
    cuts = np.linspace(-3, 4, 30)
    found = trial(lambda v: v, thresholds=cuts)[0].quantiles(0.4).to_frame()
    assert np.isin(found.iloc[:, -3:], cuts).all()
