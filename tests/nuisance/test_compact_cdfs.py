"""A large fit keeps its CDFs as parameters. Here a small one is made to."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsens
from helpers import GRID, PAIRS, fit, tables
from jaxsens import simulate
from jaxsens.nuisance import crossfit
from jaxsens.nuisance.learners import cdfs

FIXTURES = Path(__file__).parents[1] / "fixtures"


def answers(fitted):
    results = (
        fitted.qte(**PAIRS),
        fitted.ate(**GRID),
        fitted.risk(at=1.3, **PAIRS),
        fitted.cdf(**PAIRS),
        fitted.frontier(**GRID),
        fitted.diagnostics(**PAIRS),
        fitted.calibrate("u"),
    )
    return [result.to_frame() for result in results]


@pytest.mark.parametrize("learner", ["linear", "auto"])
def test_every_answer_is_that_of_the_whole_table(learner, tmp_path, monkeypatch):
    whole = fit(*tables(), learner=learner)
    expected = answers(whole)
    monkeypatch.setattr(crossfit, "TABLE_VALUES", 0)
    monkeypatch.setattr(cdfs, "_ROWS", 1000)
    compact = fit(*tables(), learner=learner)
    whole.save(tmp_path / "whole")
    compact.save(tmp_path / "compact")
    assert (tmp_path / "compact").stat().st_size < 0.6 * (tmp_path / "whole").stat().st_size
    compact = jaxsens.load(tmp_path / "compact")
    assert_allclose(compact.model._nuisances.cdf, whole.model._nuisances.cdf, atol=2e-6)
    for found, same in zip(answers(compact), expected, strict=True):
        pd.testing.assert_frame_equal(found, same, atol=2e-3)
    laws = (simulate.Design.from_fit(one) for one in (compact, whole))
    assert_allclose(*(law.truth(law.population[0][:9], np.r_[1.0]).cdf for law in laws), atol=1e-5)


def test_a_saved_compact_fit_still_opens():
    fitted = jaxsens.load(FIXTURES / "fit-v4-compact.npz")
    expected = pd.read_csv(FIXTURES / "fit-v4-compact-qte.csv")
    assert isinstance(fitted._study.nuisances.cdf, cdfs.CompactCdfs)
    assert_allclose(fitted.qte(**PAIRS).to_frame()[list(expected)], expected, atol=1e-4)
