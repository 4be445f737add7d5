import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import jaxsens
from helpers import PAIRS, fit, tables, true_nuisances, usual_fit
from jaxsens.api import storage

FIXTURES = Path(__file__).parents[1] / "fixtures"


def answers(fitted):
    return [ask(**PAIRS).to_frame() for ask in (fitted.qte, fitted.ate, fitted.diagnostics)]


def test_loaded_and_unpickled_fits_give_identical_answers(tmp_path):
    for fitted in (usual_fit(), jaxsens.from_nuisances(**true_nuisances(*tables()))):
        fitted.save(tmp_path / "fit")
        for copy in (jaxsens.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fitted))):
            assert all(map(pd.DataFrame.equals, answers(copy), answers(fitted)))
    result = usual_fit().qte(**PAIRS)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def test_a_users_learner_is_asked_for_again(tmp_path):
    learner = {"cdf": "linear", "propensity": LogisticRegression(), "density_ratio": "linear"}
    fitted = fit(*tables(), learner=learner)
    fitted.save(tmp_path / "fit")
    with pytest.raises(jaxsens.InputError, match=r"LogisticRegression.*load\(path, learner="):
        jaxsens.load(tmp_path / "fit").calibrate(["u", "x"])
    again = jaxsens.load(tmp_path / "fit", learner=learner)
    assert again.calibrate(["u", "x"]).to_frame().equals(fitted.calibrate(["u", "x"]).to_frame())


def test_format_1_still_opens():
    fitted = jaxsens.load(FIXTURES / "fit-v1.npz")
    expected = pd.read_csv(FIXTURES / "fit-v1-ate.csv")
    found = fitted.ate(**PAIRS).to_frame()
    np.testing.assert_allclose(found.iloc[:, :4], expected.iloc[:, :4], atol=1e-6)
    # Limits now allow more for long tails: none is tighter, and none moves a tenth of its width.
    moved = np.array([expected.ci_lower - found.ci_lower, found.ci_upper - expected.ci_upper])
    assert (moved >= 0).all() and (moved < 0.1 * np.diff(expected.iloc[:, 4:]).T).all()
    assert "Imputed" in fitted.warnings[0] and len(set(fitted.warnings)) == len(fitted.warnings)
    assert np.isfinite(fitted.calibrate().to_frame().gamma).all()


def test_format_2_still_opens():
    fitted = jaxsens.load(FIXTURES / "fit-v2.npz")
    expected = pd.read_csv(FIXTURES / "fit-v2-ate.csv")
    np.testing.assert_allclose(fitted.ate(**PAIRS).to_frame()[list(expected)], expected, atol=1e-6)
    assert fitted.horizon == 2 and 0 < fitted.kept.mean() < 1


def test_format_3_still_opens():
    """It has quantiles between thresholds, and a survey's domain."""
    fitted = jaxsens.load(FIXTURES / "fit-v3.npz")
    expected = pd.read_csv(FIXTURES / "fit-v3-qte.csv")
    np.testing.assert_allclose(fitted.qte(**PAIRS).to_frame()[list(expected)], expected, atol=1e-6)
    assert fitted._study.sample.vacant[1].size == 10


def test_format_4_still_opens():
    """It has the terms and the stages of `auto`, and balances steps."""
    fitted = jaxsens.load(FIXTURES / "fit-v4.npz")
    expected = pd.read_csv(FIXTURES / "fit-v4-qte.csv")
    found = fitted.qte(**PAIRS).to_frame()[list(expected)]
    np.testing.assert_allclose(found.iloc[:, :5], expected.iloc[:, :5], atol=1e-6)
    np.testing.assert_allclose(found, expected, atol=1e-5)  # Limits come from float32 sums.
    assert "a step in x0" in fitted.diagnostics().stages().found.tolist()
    assert np.isfinite(fitted.calibrate("x0").to_frame().gamma).all()


def test_damaged_and_newer_files_are_refused(tmp_path):
    path, data = tmp_path / "fit.npz", (FIXTURES / "fit-v1.npz").read_bytes()
    flipped = bytearray(data)
    flipped[len(data) // 2] ^= 1
    for damaged in (data[:-200], flipped, b"", pickle.dumps({})):
        path.write_bytes(damaged)
        with pytest.raises(jaxsens.InputError, match="damaged"):
            jaxsens.load(path)
    arrays = dict(np.load(FIXTURES / "fit-v1.npz"))
    manifest = json.loads(arrays["manifest"].tobytes()) | {"version": storage.VERSION + 1}
    np.savez(path, **arrays | {"manifest": np.frombuffer(json.dumps(manifest).encode(), np.uint8)})
    with pytest.raises(jaxsens.InputError, match="newer jaxsens.*Upgrade"):
        jaxsens.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "fit").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(jaxsens.InputError, match="No space left"):
        usual_fit().save(tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
