"""The demo, the docs' examples and the notebooks, which share NHEFS's compiled programs."""

import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import pytest

import jaxsens
from helpers import command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::jaxsens.AnalysisWarning")


def test_nhefs_shows_the_papers_pattern():
    source, target = jaxsens.datasets.nhefs()
    fit = jaxsens.fit(
        source, target, outcome="wt82_71", treatment="qsmk", covariates=list(target), balance=False
    )
    frame = fit.qte(gamma=[1, 2], lam=[1, 1.5]).to_frame()
    point, wide = frame.query("gamma == 1 and lam == 1"), frame.query("gamma == 2 and lam == 1.5")
    assert point.lower.tolist() == pytest.approx([3.91, 3.58, 4.56], abs=1.5)
    assert (wide.lower < 0).all() and (wide.upper > 0).all()
    assert "overlap in 'age'" in fit.warnings[0] and not fit.reliable


def test_demo(tmp_path):
    done = command("demo", cwd=tmp_path)
    assert all(word in done.stdout for word in ("breakdown point", "CDC/NCHS"))
    assert "RELIABLE" not in done.stdout and "Warning" not in done.stdout
    assert (tmp_path / "jaxsens-frontier.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_docs(page, tmp_path, monkeypatch):
    """Python blocks run in order, as do `jaxsens analyze` lines in console blocks."""
    text, names = page.read_text(encoding="utf-8"), {}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    for language, code in re.findall(r"```(python|console)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, names)
        else:
            done = command(*shlex.split(code.replace("\\\n", " "))[2:])
            assert done.returncode == 0, done.stderr


def test_the_reference_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*jaxsens.__all__, *jaxsens.kernels.__all__, *jaxsens.simulate.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", page)] == []
    page = (ROOT / "docs" / "engine.md").read_text(encoding="utf-8")
    assert [name for name in jaxsens.engine.__all__ if not re.search(rf"`{name}\b", page)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSENS_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells), (
        "commit notebooks without outputs"
    )
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=500)
    assert any(cell.get("outputs") for cell in notebook.cells)
