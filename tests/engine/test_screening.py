"""The short cuts for large samples change no answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import PAIRS, analyse, coin, table, usual_fit
from jaxsens.engine.frontiers import confidence_sets, grids, screening
from jaxsens.engine.process import binned_grid, curves, evaluate


def skewed_fit():
    """Counts with a long tail and an atom at zero, and a small arm."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 2))
    a = coin(rng, 0.15 + 0.1 * (x[:, 0] > 0))
    return analyse(table(x, a=a, y=rng.poisson(np.exp(1 + a + x[:, 0] + rng.normal(size=3000)))))


@pytest.mark.parametrize("make", [usual_fit, skewed_fit])
def test_a_frontier_from_the_nearby_thresholds_equals_one_from_all(make, monkeypatch):
    grid = {"gamma": np.linspace(1, 5, binned_grid.GAMMAS + 4), "lam": np.linspace(1, 3, 5)}
    fitted, counts, sums = make(), [], evaluate.sums

    def counted(process, points):
        counts[-1] += points.arm.size
        return sums(process, points)

    def ask(many_values):
        counts.append(0)
        monkeypatch.setattr(screening, "_MANY_VALUES", many_values)
        return fitted.frontier([0.3, 0.8], **grid)

    monkeypatch.setattr(evaluate, "sums", counted)
    quick = ask(0)
    monkeypatch.setattr(confidence_sets, "estimate_near", curves.estimate)
    whole = ask(np.inf)
    pd.testing.assert_frame_equal(quick.to_frame(), whole.to_frame())
    pd.testing.assert_frame_equal(quick.breakdown(), whole.breakdown())
    assert 0 < quick.to_frame().broken.mean() < 1 and counts[0] < counts[1]


def test_the_blocks_for_many_rows_give_the_same_limits(monkeypatch):
    def answers():
        return [ask(**PAIRS).to_frame() for ask in (usual_fit().qte, usual_fit().ate)]

    expected = answers()
    monkeypatch.setattr(evaluate, "_MANY_ROWS", 0)
    for found, same in zip(answers(), expected, strict=True):
        assert_allclose(found, same, atol=1e-5)


@pytest.mark.parametrize("make", [usual_fit, skewed_fit])
def test_a_frontier_in_strips_equals_one_that_is_held_whole(make, monkeypatch):
    grid, fitted = {"gamma": np.linspace(1, 5, 57), "lam": np.linspace(1, 3, 60)}, make()
    monkeypatch.setattr(confidence_sets, "_edge_critical", lambda *_: (np.r_[2.3], np.full(6, 2)))
    whole = fitted.frontier([0.3, 0.8], **grid).to_frame()
    monkeypatch.setattr(grids, "WHOLE_PAIRS", 0)
    monkeypatch.setattr(grids, "_STRIP_VALUES", 1)
    pd.testing.assert_frame_equal(fitted.frontier([0.3, 0.8], **grid).to_frame(), whole, atol=1e-6)
