import os
import subprocess
import sys

import pytest

import jaxsens
from jaxsens.report.output.folder import check_folder, publish
from jaxsens.runtime.files import clear_parts, replacing

KILLED = """
import os, pathlib, sys
from jaxsens.report.output.folder import publish

move, done = pathlib.Path.replace, []
def replace(old, new):
    if len(done) == int(sys.argv[2]):
        os._exit(9)
    done.append(move(old, new))
pathlib.Path.replace = replace
publish(pathlib.Path(sys.argv[1]), {"qte.csv": b"2", "risk.csv": b"2"})
"""


def test_publishing_is_all_or_nothing(tmp_path):
    (tmp_path / "mine.txt").write_text("kept")
    publish(tmp_path, {"a.csv": b"1", "stale.csv": b"1"})
    (tmp_path / "blocked.csv").mkdir()
    with pytest.raises(jaxsens.InputError, match="unchanged"):
        publish(tmp_path, {"a.csv": b"2", "blocked.csv": b"2"})
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "stale.csv").read_bytes() == b"1"
    publish(tmp_path, {"a.csv": b"3"})
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == [
        "a.csv",
        "blocked.csv",
        "mine.txt",
    ]


def test_files_that_jaxsens_did_not_write_are_never_replaced(tmp_path):
    publish(tmp_path, {"ate.csv": b"1", "qte.csv": b"1"})
    for name in ("qte.csv", "report.html"):
        (tmp_path / name).write_text("my own work")
        with pytest.raises(jaxsens.InputError, match=f"{name}, which jaxsens did not write"):
            check_folder(tmp_path)
        with pytest.raises(jaxsens.InputError, match=name):
            publish(tmp_path, {name: b"2"})
    assert (tmp_path / "qte.csv").read_text() == "my own work" and (tmp_path / "ate.csv").exists()


@pytest.mark.parametrize("moves", [1, 4])
def test_the_next_run_clears_what_a_killed_one_left(moves, tmp_path):
    publish(tmp_path, {"qte.csv": b"1", "ate.csv": b"1"})
    (tmp_path / ".drafts_backup").mkdir(), (tmp_path / ".drafts_backup" / "mine.txt").touch()
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path, str(moves)]).returncode == 9
    check_folder(tmp_path)
    publish(tmp_path, {"report.html": b"3"})
    left = {path.name for path in tmp_path.iterdir()}
    assert left == {"report.html", ".jaxsens-files.json", ".drafts_backup"}


def test_an_unfinished_file_goes_only_if_no_one_is_writing_it(tmp_path):
    (tmp_path / f".{'a' * 32}.part").touch()
    with replacing(tmp_path / "fit.npz") as file:
        for path in tmp_path.iterdir():
            os.utime(path, (0, 0))
        clear_parts(tmp_path)
        file.write(b"1")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.npz"]
