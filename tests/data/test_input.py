"""Every input form gives the clean table's arrays, and every refusal names its cause."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsens
from jaxsens import File, InputError
from jaxsens.data.prepare import prepare
from jaxsens.data.roles import Roles
from jaxsens.data.thresholds import choose_thresholds

ROLES = {"outcome": "y", "treatment": "a", "covariates": ("größe", "city")}
rng = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "y": (2000 * rng.normal(size=60)).round(2),
        "a": np.arange(60) % 2,
        "größe": rng.normal(size=60).round(2),
        "city": np.resize(["Zürich", "None", "Köln, Süd"], 60),
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
GERMAN = CLEAN.to_csv(index=False, sep=";", decimal=",")


def arrays(source, target=None, **roles):
    return prepare(source, target, Roles(**ROLES | roles), cells=False)


def assert_clean(prepared, target=None):
    for name in ("x", "treatment", "outcome", "weight"):
        assert_allclose(
            getattr(prepared.sample, name), getattr(arrays(CLEAN, target).sample, name), atol=1e-6
        )


TEXTS = {
    "plain": CSV.encode(),
    "bom": CSV.encode("utf-8-sig"),
    "utf16": CSV.encode("utf-16"),
    "utf16 without a mark": CSV.encode("utf-16-be"),
    "cp1252": CSV.encode("cp1252"),
    "tabs": CLEAN.to_csv(index=False, sep="\t").encode(),
    "decimal commas": GERMAN.encode(),
    "sep line": ("sep=;\n" + GERMAN).encode(),
    "thousands": CLEAN.assign(y=CLEAN.y.map("{:,.2f}".format)).to_csv(index=False).encode(),
    "title": ("Study, wave 2,,\nExported today\n\n" + CSV).encode(),
    "empty rows": CSV.replace("\n", "\r\n,,,\r\n\r\n").encode(),
    "old mac": CSV.replace("\n", "\r").encode(),
    "names": CSV.replace("y,a,größe,city", " Y , A,Größe ,CITY").encode(),
    "index column": CLEAN.to_csv().encode(),
    "yes and no": CLEAN.assign(a=np.resize(["no", "Yes ", "NO", "yes"], 60)).to_csv().encode(),
    "true and false": CLEAN.assign(a=CLEAN.a == 1).to_csv().encode(),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_files_as_people_save_them(form, tmp_path):
    (tmp_path / "study.csv").write_bytes(TEXTS[form])
    prepared = arrays(tmp_path / "study.csv")
    assert_clean(prepared)
    assert ["cp1252" in note for note in prepared.notes] == [True] * (form == "cp1252")


def test_other_formats(tmp_path):
    CLEAN.to_parquet(tmp_path / "s.parquet")
    CLEAN.to_excel(tmp_path / "s.xlsx", startrow=2, index=False)
    (tmp_path / "s.csv.gz").write_bytes(gzip.compress(CSV.encode()))
    labelled = CLEAN.assign(city=CLEAN.city.astype("category"))
    labelled.to_stata(
        tmp_path / "s.dta", version=118, value_labels={"a": {0: "placebo", 1: "drug"}}
    )
    frames = (
        pl.from_pandas(CLEAN),
        pl.from_pandas(labelled).lazy(),
        labelled,
        CLEAN.convert_dtypes(),
    )
    for source in (*tmp_path.iterdir(), *frames):
        assert_clean(arrays(source))
    assert_clean(arrays(tmp_path / "s.dta", treated="drug"))


def test_ambiguous_files_ask_and_then_obey(tmp_path):
    path = tmp_path / "s.csv"
    path.write_text("y;a;x\n1,250;0;1\n2,500;1;2\n")
    with pytest.raises(InputError, match="line 2: '1,250' in column 'y'.*Set decimal"):
        arrays(path, covariates=("x",))
    assert [arrays(File(path, decimal=m), covariates=("x",)).sample.outcome[0] for m in ",."] == [
        1.25,
        1250,
    ]
    path.write_bytes(
        CSV.replace("größe", "рост")
        .replace("Zürich", "Москва")
        .replace("Köln, Süd", "Тверь")
        .encode("cp1251")
    )
    assert_clean(arrays(File(path, encoding="cp1251"), covariates=("рост", "city")))
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        CLEAN.head(9).to_excel(book, sheet_name="pilot")
        CLEAN.to_excel(book, sheet_name="main")
    with pytest.raises(InputError, match="sheet.*'pilot', 'main'"):
        arrays(tmp_path / "two.xlsx")
    assert_clean(arrays(File(tmp_path / "two.xlsx", sheet="main")))


@pytest.mark.parametrize(
    "name, data, message",
    [
        ("s.csv", b"", "is empty"),
        ("s.csv", b"y,a,gr\xc3\xb6\xc3\x9fe,city\n", "no rows"),
        ("s.csv", (CSV + "1,0,2,x,extra\n").encode(), "line 62: 5 fields"),
        ("s.csv", (CSV + "Source: a survey\n").encode(), "line 62: 1 fields"),
        ("s.csv", (CSV + "1,0,1.2.3x,Zürich\n").encode(), "'größe'.*'1.2.3x' at line 62"),
        ("s.csv", (CSV + "$5,0,1,Zürich\n").encode(), r"'y'.*'\$5' at line 62"),
        (
            "s.csv",
            CSV.replace("city", "Y ", 1).replace("y,", "Y,", 1).encode(),
            "2 columns named 'y'",
        ),
        ("s.csv", CSV.encode() + b"1,0,2,K\xf6ln\n", "line 62: a byte that is not UTF-8"),
        ("s.parquet", CSV.encode(), "damaged"),
        ("s.xlsx", b"PK\x03\x04", "damaged"),
        ("s.dta", b"\x00" * 99, "damaged"),
        ("absent.csv", None, "Cannot open"),
    ],
)
def test_broken_files(name, data, message, tmp_path):
    if data is not None:
        (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=message):
        arrays(tmp_path / name)


def test_missing_values_are_counted_dropped_or_imputed(tmp_path):
    marks = ["", "NA", "n/a", ".", "NULL", "#N/A", "-", "-999"]
    gaps = pd.DataFrame({"y": [1] * 7 + [""], "a": 0, "größe": marks, "city": "Zürich"})
    pd.concat([CLEAN, gaps]).to_csv(tmp_path / "s.csv", index=False)
    file = File(tmp_path / "s.csv", missing_marks=["-999"])
    with pytest.raises(InputError, match="'y': 1, 'größe': 8; the first is at line 62.*'drop'"):
        arrays(file)
    dropped = arrays(file, missing="drop")
    assert_clean(dropped)
    assert "Dropped 8 of 68 rows" in dropped.notes[0]
    with pytest.raises(InputError, match="by column: 'y': 1;"):
        arrays(file, missing="impute")
    imputed = arrays(file, missing="impute_and_drop")
    value, indicator = (
        imputed.sample.x[:, k] * c.scale + c.centre
        for k, c in enumerate(imputed.labels.columns[:2])
    )
    assert_allclose(indicator, [0] * 60 + [1] * 7, atol=1e-6)
    assert_allclose(value[60:], CLEAN.größe.median(), atol=1e-6)
    assert "Imputed" in imputed.notes[0] and "Dropped 1" in imputed.notes[1]


def test_one_stacked_table_equals_two():
    target = CLEAN[["city", "größe"]].iloc[::-2]
    stacked = pd.concat([target.assign(s="survey"), CLEAN.assign(s="clinic")])
    assert_clean(arrays(stacked, sample="s"), target)
    with pytest.raises(InputError, match="source_label.*'survey', 'clinic'"):
        arrays(stacked.fillna(0), sample="s")
    assert_clean(arrays(stacked.fillna(0), sample="s", source_label="Clinic"), target)


def test_levels_are_encoded_alike_in_both_samples():
    target = CLEAN.iloc[[2, 0]].assign(city=pd.Categorical([" Köln, Süd", "Zürich"]))
    x = arrays(CLEAN, target).sample.x
    assert_array_equal(x[60:], x[[2, 0]])
    codes = CLEAN.assign(city=np.arange(60) % 3)
    x = arrays(codes, codes.astype({"city": float}), categorical=("city",)).sample.x
    assert x.shape == (120, 4) and (x[:60] == x[60:]).all()


def test_any_two_values_work_once_the_treated_one_is_named():
    named = CLEAN.assign(a=np.where(CLEAN.a, "drug", "placebo"))
    assert_clean(arrays(named, treated="drug"))
    assert_clean(arrays(CLEAN.assign(a=2.0 - CLEAN.a), treated="1"))


@pytest.mark.parametrize(
    "change, options, message",
    [
        ({}, {"outcome": "yy"}, "no column 'yy'. Did you mean 'y'"),
        ({}, {"target": CLEAN[["größe"]]}, "target table has no column 'city'"),
        ({"y": np.r_[np.nan, CLEAN.y[1:]]}, {}, "NaN.*'y': 1"),
        ({"größe": np.r_[CLEAN.y[1:], np.inf]}, {}, "'größe'.*inf at row 59"),
        ({"y": 3.0}, {}, "'y' is the same in every row"),
        ({"a": np.arange(60) % 3}, {}, "'a' must hold exactly two arms"),
        ({"a": 1}, {}, "exactly two arms"),
        ({"a": CLEAN.a + 1}, {}, "'a' holds '1' and '2'.*treated="),
        ({}, {"treated": "drug"}, "never holds 'drug'"),
        ({"a": np.arange(60) < 4}, {}, "treated arm of 'a' has 4 rows.*fewer folds"),
        ({"c": np.arange(60) // 20}, {"cluster": "c"}, "has 3 clusters"),
        (
            {},
            {"covariates": ["größe", "Y"]},
            "'Y' is given as the outcome and again as a covariate",
        ),
        ({}, {"covariates": ["a"]}, "given as the treatment"),
        ({"id": np.arange(60)}, {"covariates": ["id"]}, "'id' looks like an identifier"),
        ({"city": [f"p{k}" for k in range(60)]}, {}, "'city' looks like an identifier"),
        ({"city": pd.Timestamp("2020-01-01")}, {}, "dates"),
        ({}, {"target": CLEAN.assign(city=1)}, "'city' holds numbers in the target"),
        ({"w": -1}, {"weights": "w"}, "'w'.*must not be negative"),
        ({"w": 1}, {"target_weights": "w"}, "needs a target"),
        ({"e": 1.0}, {"propensity": "e"}, "'e'.*strictly between"),
        ({}, {"propensity": 0}, "propensity must lie"),
        ({}, {"support": (0, None)}, "outside the declared support"),
        ({}, {"learner": "forest"}, "learner must be one of"),
        ({}, {"learner": {"outcome": "mlp"}}, "key of learner"),
        ({}, {"learner": "cells"}, "cells.*Coarsen 'größe'"),
        ({}, {"folds": 1}, "folds must be a whole number from 2"),
        ({}, {"thresholds": 10**6}, "thresholds must be a whole number from 2 to 5,000"),
        ({}, {"missing": "ignore"}, "missing must be one of"),
        ({}, {"seed": -1}, "seed"),
    ],
)
def test_refusals_name_the_cause(change, options, message):
    with pytest.raises(InputError, match=message):
        jaxsens.fit(CLEAN.assign(**change), **ROLES | options)


def test_size_limits_refuse_before_allocating():
    big = pd.concat([CLEAN] * 500, ignore_index=True).assign(y=np.arange(30_000.0))
    with pytest.raises(InputError, match="levels of 'city' comes to 501"):
        jaxsens.fit(big.assign(city=big.index % 501), **ROLES, categorical="city")
    with pytest.raises(InputError, match="Rows × repeats × thresholds"):
        jaxsens.fit(big, **ROLES, thresholds=5000, repeats=100)


@pytest.mark.parametrize("seed", range(5))
def test_thresholds_follow_the_quantiles_and_isolate_atoms(seed):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random(3000) < 0.3, 5, rng.lognormal(2, 2, 3000).round(seed))
    cuts = choose_thresholds(y, np.ones(3000), 41)
    assert (
        cuts.size == 41
        and (np.diff(cuts) > 0).all()
        and {y.min(), y[y < 5].max(), 5, y.max()} <= set(cuts)
    )
    assert np.bincount(np.searchsorted(cuts, y[~np.isin(y, cuts)])).max() < 3000 / 35
    assert_array_equal(
        choose_thresholds(y.clip(0, 9).round(), np.ones(3000), 41), np.unique(y.clip(0, 9).round())
    )
