"""One table means the same in every format, and what is doubtful in it is said."""

import csv
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xlwt
from numpy.testing import assert_allclose, assert_array_equal

from jaxsens import File, InputError
from jaxsens.data.formats import delimited
from jaxsens.data.prepare import prepare
from jaxsens.data.roles import Roles
from jaxsens.runtime import limits

ROLES = {"outcome": "y", "treatment": "a", "covariates": ("age", "city")}


def read(source, target=None, **roles):
    return prepare(source, target, Roles(**ROLES | roles), cells=False)


def random_table(seed, n=80):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({
        "y": (10.0 ** rng.integers(-1, 5) * rng.normal(size=n)).round(rng.integers(4, 7)),
        "a": np.arange(n) % 2,
        "age": rng.integers(20, 70, n).astype(float),
        "city": rng.choice(["New York", "a,b;c", 'say "hi"', "None"], n),
        "site": [str(10**17 + k) for k in rng.integers(20, size=n)],
    })  # fmt: skip


def write_table_like_r(data, path):
    text = data.set_axis(map(str, data.index + 1)).to_csv(
        sep=" ", quoting=csv.QUOTE_NONNUMERIC, index_label=False, doublequote=False, escapechar="\\"
    )
    path.write_text(text.replace('""\n', "NA\n").replace(' "" ', " NA "))


def write_folder(data, path):
    path.mkdir()
    for k in (0, 1):
        data[40 * k : 40 * k + 40].to_parquet(path / f"part-{k}.parquet")


def write_zstd(data, path):
    with pa.output_stream(path, "zstd") as file:
        file.write(data.to_csv().encode())


def write_xls(data, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("study")
    for row, cells in enumerate([list(data), *data.to_numpy().tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell if cell == cell else None)
    book.save(str(path))


def write_stream(data, path):
    table = pa.Table.from_pandas(data)
    with pa.ipc.new_stream(str(path), table.schema) as stream:
        stream.write(table)


def for_r(data):
    """rdata cannot write the Arrow strings that pandas 3 makes by default."""
    return data.astype(dict.fromkeys(["city", "site"], pd.StringDtype("python")))


WRITERS = {
    **{
        f"s.csv{end}": lambda d, p: d.to_csv(p, index=False)
        for end in ("", ".gz", ".bz2", ".xz", ".zip")
    },
    "s.csv.zst": write_zstd,
    "german.csv": lambda d, p: d.to_csv(p, sep=";", decimal=",", encoding="utf-16"),
    "quoted.csv": lambda d, p: d.to_csv(p, quoting=csv.QUOTE_ALL, lineterminator="\r\n"),
    "gaps.csv": lambda d, p: d.to_csv(p, lineterminator="\n\n"),
    "s.tsv": lambda d, p: d.to_csv(p, sep="\t", na_rep="NA"),
    "pipes.txt": lambda d, p: d.to_csv(p, sep="|", na_rep="."),
    "r.txt": write_table_like_r,
    "s.xlsx": lambda d, p: d.to_excel(p),
    "text.xlsx": lambda d, p: d.astype(str).to_excel(p),
    "s.parquet": lambda d, p: d.to_parquet(p),
    "text.parquet": lambda d, p: d.astype(str).to_parquet(p),
    "folder": write_folder,
    "s.feather": lambda d, p: d.to_feather(p),
    "s.dta": lambda d, p: d.to_stata(p, version=118),
    "s.dta.gz": lambda d, p: d.to_stata(p),
    "s.sav": lambda d, p: pyreadstat.write_sav(d, str(p)),
    "s.zsav": lambda d, p: pyreadstat.write_sav(d, str(p), compress=True),
    "s.xpt": lambda d, p: pyreadstat.write_xport(d, str(p), file_format_version=5),
    "s.sas7bdat": lambda d, p: pyreadstat.write_sas7bdat(d, str(p)),
    "s.por": lambda d, p: pyreadstat.write_por(d, str(p)),
    "s.xls": write_xls,
    "s.arrows": write_stream,
    "s.rds": lambda d, p: rdata.write_rds(p, for_r(d)),
    "s.rda": lambda d, p: rdata.write_rda(p, {"other": d[["y"]], "study": for_r(d)}),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("seed", range(3))
def test_every_format_gives_the_same_columns(name, seed, tmp_path):
    data = random_table(seed)
    data.loc[[3, 9], "age"], data.loc[5, "age"] = -999, np.nan
    WRITERS[name](data, tmp_path / name)
    options = {"cluster": "site", "missing": "impute"}
    found = read(File(tmp_path / name, missing_marks=["-999"]), **options)
    wanted = read(data.replace(-999, np.nan), **options)
    assert [c.label for c in found.labels.columns] == [c.label for c in wanted.labels.columns]
    assert found.sample.units == (data.site.nunique(),) and len(found.notes) == 1
    for field in ("x", "treatment", "outcome", "unit"):
        assert_allclose(getattr(found.sample, field), getattr(wanted.sample, field), rtol=1e-12)


def test_an_ordinary_file_is_not_read_row_by_row(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "collect", None)
    for name in ("s.csv", "german.csv", "quoted.csv", "s.tsv"):
        WRITERS[name](random_table(0), tmp_path / name)
        assert_allclose(read(tmp_path / name).sample.outcome, random_table(0).y)


@pytest.mark.parametrize("second", [None, 30])
def test_a_stray_quote_is_found_by_its_line(second, tmp_path):
    lines = random_table(0).assign(city="x", note="ok").to_csv(index=False).splitlines()
    for number in filter(None, (20, second)):
        lines[number] = lines[number].replace("ok", '"see chart')
    (tmp_path / "s.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match="line 21: a quoted cell swallows"):
        read(tmp_path / "s.csv")


def test_a_real_line_break_in_a_cell_is_kept(tmp_path):
    random_table(0).assign(note="first\nsecond, and so on").to_csv(tmp_path / "s.csv")
    assert read(tmp_path / "s.csv").sample.size == 80


def test_a_long_row_and_a_short_one_do_not_cancel(tmp_path):
    lines = random_table(0, 5000).assign(city="x").to_csv(index=False).splitlines()
    lines[4000], lines[4500] = "1," + lines[4000], lines[4500].partition(",")[2]
    (tmp_path / "s.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match="line 4001: 6 fields"):
        read(tmp_path / "s.csv")


@pytest.mark.parametrize(
    "name, code", [("y", 999), ("y", -99), ("age", 999), ("age", -9), ("w", 9999)]
)
def test_a_likely_code_for_missing_is_named(name, code):
    data = random_table(0).assign(y=np.linspace(0, 15, 80), w=np.linspace(1, 2, 80))
    assert read(data, weights="w").notes == ()
    data.loc[::20, name] = code
    assert (
        f"'{name}' of the source table holds {code} in 4 rows" in read(data, weights="w").notes[0]
    )


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels(kind, tmp_path):
    def saved(data, **labels):
        path = tmp_path / f"s.{kind}"
        if kind == "dta":
            data.to_stata(path, value_labels=labels)
        else:
            pyreadstat.write_sav(data, str(path), variable_value_labels=labels)
        return path

    data = random_table(0)
    flipped = saved(data.assign(a=1 - data.a), a={0: "Yes", 1: "No"})
    with pytest.raises(InputError, match="labels the code 0 as 'Yes'.*treated="):
        read(flipped)
    assert_array_equal(read(flipped, treated="yes").sample.treatment, data.a)
    assert_array_equal(
        read(saved(data.assign(a=2 - data.a), a={1: "Yes", 2: "No"})).sample.treatment, data.a
    )
    with pytest.raises(InputError, match="labels the code 1 as 'Alive'.*event_value="):
        read(saved(data.assign(y=data.y.abs(), s=data.a), s={1: "Alive"}), event="s")
    refused = saved(data.assign(age=data.age.mask(data.index == 7, 88)), age={88: "Refused"})
    with pytest.raises(InputError, match="88.* at row 8, which is labelled 'Refused'"):
        read(refused)
    assert read(File(refused, missing_marks=["refused"]), missing="drop").sample.size == 79
    # Codes in one table meet the same codes in another that has no labels.
    coded = data.assign(city=data.index % 3)
    x = read(saved(coded, city={0: "a", 1: "b", 2: "c"}), coded).sample.x
    assert x.shape[1] == 4 and (x[:80] == x[80:]).all()


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda age: age.astype(int).astype(str) + " years", "among what look like numbers"),
        (lambda age: age.astype(int).astype(str).mask(age > 65, ">65"), "'>65'"),
        (lambda age: "1970-01-" + (age % 9 + 10).astype(int).astype(str), "dates"),
    ],
)
def test_numbers_with_units_and_dates_do_not_become_categories(spoil, message):
    data = random_table(0, 400)
    with pytest.raises(InputError, match=f"'age'.*{message}"):
        read(data.assign(age=spoil(data.age)))


def test_identifiers_that_a_float_has_rounded_are_refused(tmp_path):
    data = random_table(0)
    data.assign(site=data.site.astype(np.int64)).to_excel(tmp_path / "s.xlsx")
    for source in (data.astype({"site": float}), tmp_path / "s.xlsx"):
        with pytest.raises(InputError, match="'site'.*identifier too long"):
            read(source, cluster="site")


def test_letter_case_does_not_split_a_sample_or_a_level():
    data = random_table(0).assign(part=["trial"] * 30 + ["Trial"] * 20 + ["survey"] * 30)
    found = read(
        data.assign(city=data.city.mask(data.index >= 50, data.city.str.upper())), sample="part"
    )
    assert found.labels.rows == (50, 30) and len(found.labels.columns) == 5
    assert "'trial' and 'Trial'" in found.notes[0] and "merged" in found.notes[1]


@pytest.mark.parametrize("slip", ["New York.", "New York ,"])
def test_a_slip_that_makes_a_new_level_is_named(slip):
    data = random_table(0)
    data.loc[3, "city"] = slip
    assert any(f"both 'New York' and {slip!r}" in note for note in read(data).notes)


def test_a_decimal_mark_leaves_a_workbooks_numbers_alone(tmp_path):
    random_table(1).to_excel(tmp_path / "s.xlsx")
    assert_allclose(read(File(tmp_path / "s.xlsx", decimal=",")).sample.outcome, random_table(1).y)


def test_a_missing_library_names_its_install_command(tmp_path, monkeypatch):
    (tmp_path / "s.sas7bdat").touch()
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match="pip install pyreadstat"):
        read(tmp_path / "s.sas7bdat")


@pytest.mark.parametrize("name", ["s.csv.gz", "s.csv.xz", "s.zip", "s.rds"])
def test_a_file_that_unpacks_past_the_limit_is_refused(name, tmp_path, monkeypatch):
    data = random_table(0).iloc[[0, 1] * 500]
    if name == "s.rds":
        rdata.write_rds(tmp_path / name, for_r(data.reset_index(drop=True)))
    else:
        data.to_csv(tmp_path / name, index=False)
    monkeypatch.setattr(limits, "MAX_PACKED_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_PACKING", 2)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(tmp_path / name)


def test_a_files_own_labels_name_the_results(tmp_path):
    data = pd.DataFrame({"y": np.arange(40.0), "a": [1, 2] * 20})
    words = {"variable_labels": {"y": "Income"}, "value_labels": {"a": {1: "usual", 2: "new"}}}
    data.to_stata(tmp_path / "s.dta", write_index=False, **words)
    roles = Roles(outcome="y", treatment="a", covariates=[], treated="new", units="€")
    labels = prepare(tmp_path / "s.dta", None, roles, False).labels
    assert (labels.measure, labels.arm_titles) == ("Income (€)", ("usual", "new"))
