"""A trial's or a survey's files as they are."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsens import File, InputError, Summary
from jaxsens.data.prepare import prepare
from jaxsens.data.roles import Roles
from jaxsens.data.tilt import tilt

R_FILES = Path(__file__).parents[1] / "fixtures" / "r"


def clean(n=200):
    """The table that R wrote to `R_FILES`."""
    rng = np.random.default_rng(0)
    age, a = rng.integers(20, 70, n), rng.integers(2, size=n)
    region = rng.choice(["east", "north", "south"], n)
    y = np.round(2 * a + age / 10 + (region == "north") + rng.normal(size=n), 2)
    return pd.DataFrame({"age": age, "region": region, "a": a, "y": y})


DATA = clean()
HOW = np.arange(200) % 3


def read(source, target=None, **roles):
    usual = {"outcome": "y", "treatment": "a", "covariates": ("age", "region")}
    return prepare(source, target, Roles(**usual | roles), cells=False)


def said(prepared):
    return " ".join(prepared.notes)


def test_the_standard_flag_decides_and_a_name_like_it_warns():
    for name in ("CNSR", "cnsr"):
        assert_array_equal(read(DATA.assign(**{name: HOW}), event="CNSR").sample.event, HOW == 0)
    found = read(DATA.assign(CNSR=HOW), event="CNSR", competing=2).sample
    assert_array_equal([found.event, found.competing], [HOW == 0, HOW == 2])
    assert_array_equal(
        read(DATA.assign(CNSR=HOW), event="CNSR", event_value=1).sample.event, HOW == 1
    )
    found = read(DATA.assign(cens=HOW == 1), event="cens")
    assert (found.sample.event == (HOW == 1)).all() and "like a censoring flag" in said(found)
    assert not read(DATA.assign(cens=HOW == 1), event="cens", event_value=1).notes


@pytest.mark.parametrize("value", [[1, 2], (2.0, "1"), "1,2", {1, 2}])
def test_several_values_mark_the_event(value):
    assert_array_equal(
        read(DATA.assign(how=HOW), event="how", event_value=value).sample.event, HOW > 0
    )


@pytest.mark.parametrize(
    ("columns", "roles", "words"),
    [
        ({"y": DATA.y.where(HOW == 1)}, {"missing": "drop"}, "blank only for censored"),
        ({"y": DATA.y.where(HOW != 1)}, {"missing": "model"}, "blank only for rows with an event"),
        ({"y": pd.Timestamp("2020") + pd.to_timedelta(DATA.age, "D")}, {}, "holds dates"),
        ({"y": [f"2020-01-{k % 28 + 1:02}" for k in range(200)]}, {}, "holds dates"),
        ({"y": 20200101 + HOW}, {}, "holds dates"),
        ({}, {"competing": 1}, "marks both"),
        ({}, {"competing": 7}, "never holds 7"),
    ],
)
def test_times_that_would_mislead_are_refused(columns, roles, words):
    with pytest.raises(InputError, match=words):
        read(DATA.assign(how=HOW, **columns), event="how", event_value=1, **roles)


def test_single_precision_is_undone_only_where_it_shows():
    typed = (DATA.age / 10).to_numpy()
    for stored in (
        np.float32(typed),
        np.float32(typed).astype(float),
        [float(f"{v:.8g}") for v in np.float32(typed)],
    ):
        assert_array_equal(read(DATA.assign(y=stored)).sample.outcome, typed)
    for kept in (1e6 + typed / 100, np.random.default_rng(0).normal(size=200)):
        assert_array_equal(read(DATA.assign(y=kept)).sample.outcome, kept)


def test_a_binary_outcome_by_its_label_its_code_or_its_text(tmp_path):
    path, good = tmp_path / "s.dta", DATA.y > 6
    DATA.assign(y=2 - good).to_stata(path, value_labels={"y": {1: "Yes", 2: "No"}})
    assert "as 'Yes'" in said(read(path)) and "1 often means yes" in said(
        read(DATA.assign(y=2 - good))
    )
    text = DATA.assign(y=np.where(good, "Cured", "relapsed"))
    for source, value in ((path, "yes"), (path, 1), (text, "cured")):
        found = read(source, outcome_value=value)
        assert (found.sample.outcome == good).all() and not found.notes
    assert found.labels.outcome == "y = cured"
    with pytest.raises(InputError, match="outcome_value"):
        read(text)


def test_rows_are_chosen_and_repeated_people_noticed(tmp_path):
    people = DATA.assign(USUBJID=[f"01-{k}" for k in range(200)], FLAG=np.where(HOW, "Y", ""))
    both = pd.concat([people.assign(PARAMCD="OS"), people.assign(PARAMCD="BOR", y="partial")])
    both.to_csv(tmp_path / "s.csv", index=False)
    both.astype(str).to_parquet(tmp_path / "s.parquet")
    for name in ("s.csv", "s.parquet"):
        with pytest.raises(InputError, match="400 rows for 200 .*'PARAMCD'.*--where"):
            read(tmp_path / name)
        found = read(File(tmp_path / name, where={"paramcd": "OS", "FLAG": "Y", "age": (30, None)}))
        assert_array_equal(found.sample.outcome, DATA.y[(HOW > 0) & (DATA.age >= 30)])
    with pytest.raises(InputError, match="never holds 'PFS'"):
        read(File(tmp_path / "s.csv", where={"PARAMCD": "PFS"}))
    visits = DATA.assign(patient_id=np.arange(200) // 2, visit=np.arange(200) % 2)
    assert "cluster='patient_id'" in said(read(visits))
    assert (
        not read(visits, cluster="patient_id").notes
        and not read(visits.assign(id=range(200))).notes
    )


def test_rows_that_count_for_nothing_may_lack_all_but_the_design():
    data = DATA.assign(w=1.0 * (HOW > 0), s=np.arange(200) % 4)
    blank = data.assign(**{name: data[name].where(HOW > 0) for name in DATA})
    found, wanted = (read(table, weights="w", strata="s") for table in (blank, data))
    assert_array_equal(found.sample.outcome, wanted.sample.outcome)
    assert_array_equal(*(np.sort(p.sample.vacant[0]) for p in (found, wanted)))
    with pytest.raises(InputError, match="'s': 67"):
        read(blank.assign(s=data.s.where(HOW > 0)), weights="w", strata="s")


def tilted(prepared):
    sample = prepared.sample
    weight = sample.weight * tilt(sample.departure, sample.weight) * sample.in_subgroup
    return weight / weight.sum()


def test_a_summarys_columns_are_read_or_named():
    table = pd.DataFrame({"variable": ["age"], "std": 12, "mean": 48, "25%": 38.5, "max": 69})
    found = read(DATA, Summary.read(table))
    weight = tilted(found)
    figures = weight @ DATA.age, weight @ (DATA.age - 48) ** 2, weight @ (DATA.age < 38.5)
    assert_allclose(figures, [48, 144, 0.25], rtol=1e-4)
    assert "'max' were not used" in said(found)
    # Most have none, so a median of 0 asks for nothing more.
    nodes = read(DATA.assign(age=(DATA.age - 60).clip(0)), Summary(quantiles={"age": {0.5: 0}}))
    assert_allclose(tilted(nodes), 1 / 200)


def test_a_summary_describes_those_whose_value_is_missing_too():
    weight = tilted(
        read(DATA.assign(age=DATA.age.where(HOW > 0)), Summary({"age": 52}), missing="impute")
    )
    assert weight @ DATA.age == pytest.approx(52, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "outcome"),
    [
        ("integer64.rds", (DATA.y * 1e9).round()),
        ("na_values.rds", DATA.y.round().clip(1, 7)[DATA.index % 10 > 0]),
        *((name, DATA.y) for name in ("scaled.rds", "workspace.RData", "na_level.rds")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_r_wrote(name, outcome):
    assert_allclose(read(R_FILES / name, missing="drop").sample.outcome, outcome)


def test_sas_text_in_a_windows_code_page(tmp_path):
    path = tmp_path / "s.xpt"
    data = DATA.replace("east", "QQst")
    pyreadstat.write_xport(data, str(path), column_labels={"y": "Qg/L"}, file_format_version=5)
    path.write_bytes(path.read_bytes().replace(b"Qg/L", b"\xb5g/L").replace(b"QQst", b"\x8c\xe9st"))
    found = read(path)
    assert "Œést" in [c.level for c in found.labels.columns] and "Windows-1252" in said(found)


def test_a_file_under_a_folder_that_looks_like_a_partition(tmp_path):
    (folder := tmp_path / "region=all").mkdir()
    DATA.to_parquet(folder / "own.parquet")
    DATA.drop(columns="region").to_parquet(folder / "part.parquet")
    assert [
        len(read(folder / name).labels.columns) for name in ("own.parquet", "part.parquet")
    ] == [4, 2]


@pytest.mark.parametrize(
    ("common", "rare", "warns"),
    [
        *(("north", slip, True) for slip in ("nort", "notrh", "nerth", "north.", "nor th")),
        *(
            (common, rare, False)
            for common, rare in (("site1", "site2"), ("stage II", "stage III"))
        ),
    ],
)
def test_a_rare_level_one_slip_from_a_common_one(common, rare, warns):
    data = DATA.assign(region=np.where(DATA.index == 5, rare, np.where(HOW, common, "south")))
    assert (repr(rare) in said(read(data))) == warns


def test_only_a_broken_file_is_called_damaged(tmp_path, monkeypatch):
    DATA.to_csv(path := tmp_path / "s.csv.gz")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="damaged"):
        read(path)
    monkeypatch.setattr("rdata.parser.parse_file", lambda _: {}["a new kind of object"])
    with pytest.raises(InputError, match="could not be read"):
        read(R_FILES / "scaled.rds")
