"""The scan that lets a text file take the fast path, against Python's own CSV reader."""

import csv
import io

import numpy as np
import pytest

from jaxsens import InputError
from jaxsens.data.formats import delimited, scan
from jaxsens.data.formats.read import read_table
from jaxsens.data.table import Wanted

CELLS = ["", "1.5", "a b", " c", "é", "x" * 70, '"p,q"', '"say ""hi"", then"', f'"{"," * 130}"']


@pytest.mark.parametrize("chunk", [1, 200, 1 << 19])
def test_scan_agrees_with_the_csv_module(chunk, monkeypatch):
    monkeypatch.setattr(scan, "_CHUNK", chunk)
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(300):
        width, end = rng.integers(2, 6), rng.choice(["\n", "\r\n"])
        widths = width + rng.choice([-1, 0, 1], rng.integers(1, 8), p=[0.08, 0.84, 0.08])
        lines = [rng.choice(CELLS, count) for count in widths]
        text = end.join(map(",".join, lines)) + rng.choice(["", end])
        rows = list(csv.reader(io.StringIO(text, newline="")))
        found = scan.regular_lines(io.BytesIO(text.encode()), ",", width)
        assert (found is not None) == all(len(row) == width for row in rows), text
        if found is not None:
            assert found.rows == len(rows)
            assert found.padded == (", " in text or any(line[0] == " c" for line in lines))
        verdicts.add(found and found.padded)
    assert verdicts == {None, False, True}


@pytest.mark.parametrize("text", [b'1,"2\n3",4\n', b"1,2\r3\n", b'1,2\n3,"4', b"1,2\n\n3,4\n"])
def test_lines_that_are_not_rows_fail_the_scan(text):
    assert scan.regular_lines(io.BytesIO(text), ",", 2) is None


def read(path, text):
    path.write_bytes(text.encode())
    return read_table(path, "source", Wanted({"y", "city"})).frame


def test_what_lies_past_the_first_rows_is_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_HEAD_BYTES", 40)
    path, start = tmp_path / "s.csv", "y,city,z\n" + "1,Rome,0\n" * 50
    assert read(path, start + '2, "Paris, Texas", 0\n').iloc[-1].tolist() == [2, "Paris, Texas"]
    for fault in ("2,Oslo\n3,Bern,0,0\n", '2,"Oslo,0\n3,Bern,0\n4,Bern,0\n'):
        with pytest.raises(InputError, match="line 52"):
            read(path, start + fault)


def test_mixed_line_endings_lose_no_row(tmp_path):
    frame = read(tmp_path / "s.csv", "A title\ry,city\n1,Rome\n2,Oslo\n3,Bern\n")
    assert frame.y.tolist() == [1, 2, 3]
