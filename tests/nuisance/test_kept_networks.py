"""A fit keeps its networks, which must be those that training again would give."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxsens
from helpers import fit, tables
from jaxsens.nuisance.learners import training

QUICK = {"learner": jaxsens.MLP(max_steps=100), "folds": 2, "thresholds": 21}


def curved():
    source, target = tables()
    return source.assign(y=np.exp(source.y / 4 + np.sin(3 * source.x))), target


def test_calibrate_trains_nothing_even_after_loading(tmp_path, monkeypatch):
    fitted = fit(*curved(), **QUICK)
    fitted.save(tmp_path / "fit")
    assert any(weights[-1] > 0 for weights in fitted._study.networks.values())
    with monkeypatch.context() as patch:
        patch.setattr(training.Trainer, "_train", lambda *_: pytest.fail("trained again"))
        found = [one.calibrate().to_frame() for one in (fitted, jaxsens.load(tmp_path / "fit"))]
    monkeypatch.setattr(training, "_EDITION", 0)
    assert all(map(fitted.calibrate().to_frame().equals, found))


@pytest.mark.parametrize("kind", ["binary and missing", "three arms"])
def test_no_nuisance_is_given_anothers_network(kind, monkeypatch):
    (source, target), rng = curved(), np.random.default_rng(0)
    if kind == "three arms":
        source["a"], options = source.a + (source.x**2 > 1), {"treated": 1, "control": 0}
    else:
        source["y"] = (1.0 * (source.y > 1.3)).where(rng.random(len(source)) > 0.2)
        options = {"missing": "model"}
    kept = fit(source, target, **QUICK, **options)._study.nuisances
    monkeypatch.setattr(training.Trainer, "_recall", training.Trainer._train)
    jax.tree.map(assert_array_equal, kept, fit(source, target, **QUICK, **options)._study.nuisances)
