import hashlib
import inspect
import json
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsens
from helpers import COUNT, PAIRS, command, tables, usual_fit
from jaxsens.cli import app as cli
from jaxsens.report.output.folder import _OURS, check_folder

OUTCOME, FORMULA = "<script>[red]$\\y$\x1b[2J", "=1+1"


@pytest.fixture(scope="module")
def arguments(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for name, table in zip("st", tables(), strict=True):
        table.rename(columns={"y": OUTCOME, "u": FORMULA}).to_csv(
            folder / f"{name}.csv", index=False
        )
    return [
        *(
            "analyze",
            folder / "s.csv",
            "--target",
            folder / "t.csv",
            "--outcome",
            OUTCOME,
            "--treatment",
            "a",
        ),
        *("--covariates", f"x,{FORMULA},noise", "--learner", "linear", "--thresholds", COUNT),
        *(
            "--gamma",
            "1,2",
            "--lambda",
            "1,1.5",
            "--frontier-gamma",
            "1:4:7",
            "--frontier-lambda",
            "1:3:6",
        ),
        *("--frontier-tau", "0.25,0.5,0.75"),
    ]


def test_json_is_strict_and_equals_the_library(arguments):
    done = command(*arguments, "--json", "--ate", "--tau", "0.0005,0.5,0.75")
    answer = json.loads(done.stdout, parse_constant=pytest.fail)
    expected = usual_fit().qte((0.0005, 0.5, 0.75), **PAIRS).to_frame()
    assert answer["qte"][0]["ci_lower"] is None and "unbounded" in answer["warnings"][0]
    pd.testing.assert_frame_equal(pd.DataFrame(answer["qte"])[4:], expected[4:])
    assert len(answer["ate"]) == 4 and "Cross-fitting" in done.stderr


def test_out_writes_a_report_in_which_users_text_stays_text(arguments, tmp_path):
    done = command(
        *arguments,
        "--out",
        tmp_path,
        "--save",
        tmp_path / "fit.npz",
        "--calibrate",
        "x,noise",
        "--max-ratio",
        2,
    )
    assert done.returncode == 0, done.stderr
    assert "<script>[red]$\\y$\\x1b[2J" in done.stdout and "\x1b" not in done.stdout
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert page.index("<table") < page.index("<img") < page.index("<h2>Warnings")
    run = json.loads((tmp_path / "run.json").read_text(encoding="utf-8"))
    assert [part["sha256"] for part in run["inputs"]] == [
        hashlib.sha256(path.read_bytes()).hexdigest() for path in arguments[1:4:2]
    ]
    words = shlex.split(run["command"])
    assert words[:3] == ["jaxsens", "analyze", "s.csv"] and {OUTCOME, "--max-ratio"} < set(words)
    assert str(tmp_path) not in page and str(arguments[1].parent) not in page
    assert set(re.findall('(?:src|href)="(.{5})', page)) == {"data:"}
    assert "\n'=1+1," in (tmp_path / "balance.csv").read_text(encoding="utf-8")
    saved = jaxsens.load(tmp_path / "fit.npz").qte(**PAIRS).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "qte.csv"), saved)

    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert command(*arguments, "--out", tmp_path, "--calibrate", "absent").returncode == 2
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    "extra, message",
    [
        (["--gamma", "0.5"], "at least 1"),
        (["--tau", "half"], "--tau takes numbers"),
        (["--treatment", "arm"], "no column 'arm'"),
        (["--draws", "200000"], "draws"),
        (["--frontier-gamma", "1:4:3000", "--frontier-lambda", "1:3:3000"], "past the limit"),
        (["--subgroup", "x>=1"], "--subgroup takes"),
        (["--risk", "ratio"], "needs at="),
        (["--label", "weight=Weight"], "not a column of this analysis"),
    ],
)
def test_bad_input_exits_2_without_a_traceback(arguments, extra, message):
    done = command(*arguments, *extra)
    assert (
        (done.returncode, done.stdout) == (2, "")
        and message in done.stderr
        and "Traceback" not in done.stderr
    )
    assert "Cross-fitting" not in done.stderr


def test_every_analysis_option_has_a_flag():
    flags = set(inspect.signature(cli.analyze).parameters) | {"self", "taus", "at", "scale"}
    for function in (jaxsens.fit, jaxsens.Fit.qte, jaxsens.Fit.frontier):
        assert set(inspect.signature(function).parameters) <= flags
    page = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
    for name in set(inspect.signature(cli.analyze).parameters) - {
        "source",
        "lam",
        "as_json",
        "context",
        "labels",
    }:
        assert "--" + name.replace("_", "-") in page


def test_help_does_not_import_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxsens", "analyze", "--help"],
        capture_output=True,
        encoding="utf-8",
    )
    assert "--outcome" in done.stdout and not re.search(r"\|\s+(jax|pandas)$", done.stderr, re.M)


def test_audit_passes():
    done = command("audit", "--programs", 200, "--cases", 5000, "--paths", 500)
    assert done.returncode == 0 and "0.286667" in done.stdout and "False" not in done.stdout


def test_ctrl_c_while_jax_loads_exits_cleanly(tmp_path):
    line = [sys.executable, "-X", "importtime", "-m", "jaxsens", "demo"]
    default = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        line, stderr=subprocess.PIPE, text=True, cwd=tmp_path, preexec_fn=default
    ) as process:
        next(text for text in process.stderr if "jaxlib" in text)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130 and "Interrupted." in rest and "Traceback" not in rest


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """Three arms and a censored time, with a target that has its untreated outcomes."""
    folder, rng = tmp_path_factory.mktemp("trial"), np.random.default_rng(0)
    for name, data in zip("st", tables(), strict=True):
        arm = rng.choice(["usual", "low", "high"] if name == "s" else ["usual"], len(data))
        time, end = (
            rng.exponential(np.exp(0.3 * data.x + 0.5 * (arm != "usual"))),
            rng.exponential(4, len(data)),
        )
        data.assign(a=arm, y=np.minimum(time, end), died=1 * (time < end)).to_csv(
            folder / f"{name}.csv"
        )
    (folder / "means.csv").write_text("covariate,mean,n\nx,0.3,200\nu,0.6,200\n")
    roles = "--outcome y --treatment a --control usual --event died --horizon 2 --covariates x,u"
    return folder, [
        "analyze",
        folder / "s.csv",
        *roles.split(),
        "--learner",
        "linear",
        "--thresholds",
        31,
    ]


def test_a_censored_report_has_every_part(trial, tmp_path):
    folder, arguments = trial
    asked = (
        "--treated low --target-outcome y --by u --trim --risk ratio --survival 1,2 "
        "--frontier-tau risk --json"
    )
    done = command(
        *arguments,
        "--target",
        folder / "t.csv",
        *asked.split(),
        "--out",
        tmp_path,
        "--save",
        tmp_path / "fit",
    )
    answer, page = json.loads(done.stdout), (tmp_path / "report.html").read_text(encoding="utf-8")
    saved = jaxsens.load(tmp_path / "fit")
    for name, result in {
        "risk": saved.risk(scale="ratio"),
        "means": saved.means(),
        "survival": saved.survival([1, 2]),
        "shift": saved.least_shift(),
    }.items():
        pd.testing.assert_frame_equal(pd.DataFrame(answer[name]), result.to_frame())
    assert [line["group"] for line in answer["subgroups"]] == ["all", "u = 0", "u = 1"] and answer[
        "reliable"
    ]
    assert answer["subgroups"][2]["lower"] == pytest.approx(
        saved.subgroup({"u": 1}).risk(scale="ratio").to_frame().lower[0]
    )
    assert {"Survival", "Risk", "Subgroups", "Methods"} <= set(re.findall("<h2>(.*?)</h2>", page))
    assert (tmp_path / "forest.png").exists() and "low is compared with usual" in page
    check_folder(tmp_path), (tmp_path / ".jaxsens-files.json").unlink()
    assert all(_OURS.fullmatch(path.name) for path in tmp_path.iterdir() if path.name != "fit")


def test_a_control_alone_compares_every_other_arm(trial, tmp_path):
    folder, arguments = trial
    more = "--target-summary", folder / "means.csv", "--subgroup", "x=-1:", "--no-frontier"
    out = "--out", tmp_path, "--calibrate", "none", "--label", "a:low=Low dose"
    alone, joint = (
        json.loads(command(*arguments, *more, "--json", *flag).stdout)
        for flag in (out, ["--joint"])
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h2>high against usual" in page and "<h2>Low dose against usual" in page
    assert (tmp_path / "forest.png").exists() and (tmp_path / "arm2-low" / "qte.csv").exists()
    study = pd.read_csv(folder / "s.csv").query("x >= -1")
    people = pd.read_csv(tmp_path / "arms.csv").people
    assert people.tolist() == study.a.value_counts()[["usual", "high", "low"]].tolist()
    assert [c["treated"] for c in alone["contrasts"]] == ["high", "low"] and (
        alone["joint"],
        joint["joint"],
    ) == (False, True)
    assert "not joint" in alone["contrasts"][0]["reading"][-1]
    assert joint["contrasts"][1]["ate"][0]["ci_lower"] < alone["contrasts"][1]["ate"][0]["ci_lower"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_gives_a_message():
    with open("/dev/full", "w") as full:
        line = [sys.executable, "-m", "jaxsens", "--version"]
        done = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1 and done.stderr.startswith("Error: Cannot use the output")
    assert done.stderr.count("\n") == 1
