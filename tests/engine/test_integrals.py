"""Sums over the outcome's axis, against the score at every point."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import analyse, coin, table, usual_fit
from jaxsens.engine.process import evaluate, functionals, integrals
from jaxsens.engine.process.curves import Pairs, Query, curves_at
from jaxsens.engine.process.evaluation_points import crossed, uncross
from jaxsens.runtime.threads import computing

PAIRS = Pairs(np.array([1, 2, 2, 1, 3, 40.0]), np.array([1, 1, 2, 2, 1.3, 25.0]))


def censored_in_clusters():
    rng = np.random.default_rng(1)
    x, end = rng.normal(size=(700, 2)), rng.exponential(3, 700)
    time = rng.exponential(np.exp(x[:, 0]))
    rows = table(x, a=coin(rng, np.full(700, 0.4)), y=np.minimum(time, end))
    rows = rows.assign(died=time < end, site=np.arange(700) // 5)
    return analyse(rows, covariates=["x0", "x1"], event="died", horizon=2, cluster="site")


def on_the_bends():
    """Its CDFs are 1/3, 1/2 and 2/3, where envelopes bend at Γ and Λ of 1 and 2."""
    y, a = np.tile([0, 0, 1, 2, 5, 5], 20), np.arange(120) // 60
    rows = pd.DataFrame({"y": y, "a": a, "x0": np.arange(120) // 6 % 2})
    return analyse(rows, learner="cells", folds=1)


@pytest.mark.parametrize("product", [False, True])
@pytest.mark.parametrize("make", [usual_fit, censored_in_clusters, on_the_bends])
def test_running_totals_give_what_every_point_does(make, product, monkeypatch):
    monkeypatch.setattr(integrals, "_KEPT_VALUES", 0 if product else 1 << 22)
    with computing():
        process = make()._study.process(product=product)
        mean = functionals.mean(process)
        at = mean.evaluation_points
        expected = mean.of(curves_at(process, PAIRS, at))
        assert_allclose(mean.at_pairs(process, PAIRS), expected, atol=1e-10)
        errors = uncross(evaluate.influence(process, crossed(*PAIRS, at)))
        errors = mean.by_bound(np.einsum("aspjg,j->aspg", errors, mean.weight / mean.unit))
        assert_allclose(mean.errors(process, PAIRS), errors, atol=1e-6)
        query = Query(None, np.array([2, 1, 3, 1.5]), np.r_[np.linspace(3, 1, 11), 2])
        expected = mean.of(curves_at(process, query.pairs, at))
        assert_allclose(mean.on_grid(process, query), expected, atol=1e-10)
