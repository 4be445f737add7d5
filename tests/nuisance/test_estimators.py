"""scikit-learn's conventions."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, StackingClassifier, VotingClassifier
from sklearn.linear_model import GammaRegressor, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC

import jaxsens
from helpers import coin, covers, fit

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"age": rng.integers(20, 80, 900), "city": rng.choice(["a b", "c", "d"], 900)})
TRUTH = expit(-1.3 + (DATA.age - 50) / 20)
DATA = DATA.assign(a=coin(rng, TRUTH), w=rng.uniform(0.5, 2, 900))
DATA = DATA.assign(y=10 + DATA.a + DATA.age / 20 + rng.normal(size=900))


def fitted(weights=None, **learners):
    learner = {"cdf": "linear", "propensity": "linear"} | learners
    return fit(DATA, None, covariates=["age", "city"], learner=learner, weights=weights)


def propensities(model, **options):
    return fitted(propensity=model, **options)._study.nuisances.probabilities.propensity[1]


class Spy(RegressorMixin, BaseEstimator):
    seen = []

    def fit(self, x, y):
        self.seen.append((x, y))
        return self

    def predict(self, x):
        return np.full(len(x), 12.0)


def test_an_estimator_gets_the_users_names_units_and_outcome():
    fitted(cdf=Spy())
    x, y = Spy.seen[0]
    assert set(x) == {"age", "city_a_b", "city_c", "city_d"}
    assert_array_equal(x.age, DATA.age[x.index]), assert_array_equal(y, DATA.y[x.index])
    assert_array_equal(x.city_c, DATA.city[x.index] == "c")
    assert covers(fitted(cdf=make_pipeline(StandardScaler(), GammaRegressor(alpha=0))).ate(), 1)


@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_a_pipeline_in_a_search_that_encodes_its_own_columns(routing):
    columns = make_column_transformer((StandardScaler(), ["age"]), (OneHotEncoder(), ["city"]))
    steps = make_pipeline(columns, LogisticRegression())
    search = GridSearchCV(steps, {"logisticregression__C": [1.0]}, cv=2)
    with sklearn.config_context(enable_metadata_routing=routing):
        found = propensities(search, weights="w")
    assert_allclose(found, propensities(steps, weights="w"))
    assert np.abs(found - propensities(steps)).max() > 1e-3 and np.abs(found - TRUTH).mean() < 0.05


def test_distorted_probabilities_are_recalibrated_and_good_ones_left_alone():
    good, skewed = (
        fitted(propensity=LogisticRegression(class_weight=w, max_iter=500))
        for w in (None, "balanced")
    )
    assert_allclose(
        *(f._study.nuisances.probabilities.propensity for f in (good, skewed)), atol=0.05
    )
    assert ["recalibrated" in " ".join(f.warnings) for f in (good, skewed)] == [False, True]


def test_a_stack_is_a_classifier():
    stack = StackingClassifier(
        [("one", make_pipeline(StandardScaler(), LogisticRegression()))], cv=2
    )
    assert np.abs(propensities(stack) - TRUTH).mean() < 0.06


@pytest.mark.parametrize("kind", ["stack", "vote"])
def test_weights_reach_the_pipelines_in_an_ensemble(kind):
    steps = make_pipeline(StandardScaler(), LogisticRegression())
    if kind == "vote":
        ensemble = VotingClassifier([("one", steps), ("two", make_pipeline(steps))], voting="soft")
        assert_allclose(propensities(ensemble, weights="w"), propensities(steps, weights="w"))
    else:
        ensemble = StackingClassifier(
            [("one", steps)], make_pipeline(LogisticRegression(C=100)), cv=2
        )
        found = propensities(ensemble, weights="w")
        assert np.abs(found - propensities(ensemble)).max() > 1e-3
        assert np.abs(found - TRUTH).mean() < 0.06
    assert type(steps) is Pipeline


def test_the_seed_reaches_a_splitter():
    steps = make_pipeline(StandardScaler(), LogisticRegression())
    search = GridSearchCV(
        steps, {"logisticregression__C": [0.02, 0.1, 1]}, cv=KFold(2, shuffle=True)
    )
    assert_array_equal(propensities(search), propensities(search))
    assert search.cv.random_state is None


def test_what_a_model_learnt_before_does_not_leak():
    new, used = (RandomForestClassifier(3, warm_start=True, random_state=0) for _ in range(2))
    assert_array_equal(
        propensities(used.fit(DATA[["age", "w", "a", "y"]], DATA.a)), propensities(new)
    )


def test_errors_name_the_nuisance_and_the_fix():
    with pytest.raises(jaxsens.InputError, match="LinearSVC is a classifier without predict_proba"):
        propensities(LinearSVC())
    with pytest.raises(jaxsens.InputError, match="failed on the propensity, in fold 1 of 5.*'C'"):
        propensities(LogisticRegression(C=-1))
    with pytest.raises(jaxsens.InputError, match="covariates must be the names"):
        fit(DATA, None, covariates=DATA[["age"]].to_numpy())
    with pytest.raises(jaxsens.InputError, match="propensity must be the name of one column"):
        fit(DATA, None, covariates=["age"], propensity=TRUTH)
