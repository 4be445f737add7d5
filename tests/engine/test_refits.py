"""Refits as batches in one program."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from helpers import PAIRS, compilations, fit, tables, usual_fit
from jaxsens import engine
from jaxsens.nuisance.crossfit import Plan
from jaxsens.runtime import programs, progress
from jaxsens_kernels import hardware
from steps import sequential_steps


@pytest.fixture
def launches(monkeypatch):
    seen, wait = [], programs._wait_for
    monkeypatch.setattr(programs, "_wait_for", lambda found: seen.append(1) or wait(found))
    return seen


def test_a_bootstrap_is_a_few_programs_that_serve_other_data_and_questions(launches):
    fitted = usual_fit()
    usual = fitted.qte().to_frame()
    launches.clear()
    found = fitted.qte(method="bootstrap").to_frame()
    assert len(launches) <= 50
    assert_allclose(found.ci_upper - found.ci_lower, usual.ci_upper - usual.ci_lower, rtol=0.25)
    source, target = tables(1)
    other = fit(source.head(1463), target.head(930), covariates=["x", "u"], thresholds=40)
    other.ate(**PAIRS)
    with compilations() as seen:
        other.ate(**PAIRS, method="bootstrap", draws=4, alpha=0.2)
    assert seen == []


def test_padded_batches_equal_refits_one_at_a_time_in_numpy(monkeypatch):
    """With one fold a refit has no randomness of its own."""
    source, target = tables()
    options = {"learner": "cells", "covariates": ["u"], "folds": 1, "cluster": "site"}
    fitted = fit(source.assign(site=np.arange(len(source)) // 7), target, **options)
    ask = partial(
        fitted.qte, **PAIRS, band="uniform", method="subsample", subsample_size=0.9, draws=19
    )
    batched = ask().to_frame()
    monkeypatch.setattr(Plan, "to_trace", lambda *_: None)
    assert_allclose(batched, ask().to_frame(), atol=1e-9)


def test_refits_show_progress_and_stop_at_ctrl_c(launches):
    def interrupted(items, description):
        assert description == "Refitting" and len(items) > 100
        yield items[0]
        raise KeyboardInterrupt

    fitted = usual_fit()
    with progress.tracking(interrupted), pytest.raises(KeyboardInterrupt):
        fitted.qte(method="bootstrap", draws=1999)
    assert len(launches) < 50


def test_an_accelerator_refits_under_vmap_and_is_seldom_waited_for(launches, x64):
    def steps(draws):
        ask = partial(engine.ate, method="bootstrap", draws=draws)
        arguments = jax.random.key(0), usual_fit().model, np.ones(1), np.ones(1)
        return sequential_steps(jax.jit(ask).trace(*arguments), "cuda")[0]

    expected = usual_fit().frontier().breakdown().iloc[:, 2:4]
    with hardware.tracing_for(True):
        assert steps(199) < 199
        assert_allclose(usual_fit().frontier().breakdown().iloc[:, 2:4], expected, rtol=0.02)
        launches.clear()
        fitted = fit(*tables(), learner="mlp")
        assert fitted.qte(**PAIRS).reliable and fitted.frontier().reliable
    assert len(launches) <= 100
