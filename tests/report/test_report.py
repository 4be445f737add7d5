"""The folder of `Fit.report`, its page in a real browser, and results in a notebook."""

import json
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxsens
from helpers import fit, tables, true_nuisances, usual_fit
from jaxsens.report.content.exhibits import Exhibit
from jaxsens.report.output import markup

WORDS = r"<b>Days</b> & $x_1$ | 100% \input{a} [*]"
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """A censored time in a file that has another endpoint too, and gaps."""
    folder, rng, (source, target) = tmp_path_factory.mktemp("r"), np.random.default_rng(0), tables()
    time, end = rng.exponential(np.exp(0.6 * source.a)), rng.exponential(4, len(source))
    source = source.assign(y=np.minimum(time, end), status=np.where(time < end, "died", "alive"))
    source.loc[:6, "x"] = np.nan
    pd.concat([source.assign(end="OS"), source[:40].assign(end="PFS")]).to_csv(folder / "s.csv")
    fitted = fit(
        jaxsens.File(folder / "s.csv", where={"end": "OS"}), target, event="status",
        event_value="died", horizon=2, missing="drop", labels={"y": WORDS, "a:1": "Drug"},
    )  # fmt: skip
    page = fitted.report(folder / "out", gamma=[1, 1.5], units="years", figures="svg,pdf")
    return source.dropna(), fitted, page


def test_people_events_and_rows_are_counted(trial):
    source, _, page = trial
    arms, rows = (pd.read_csv(page.parent / f"{name}.csv") for name in ("arms", "rows"))
    assert arms.people.tolist() == source.groupby("a").size().tolist()
    events = source.query("status == 'died' and y <= 2").groupby("a").size()
    assert arms.events.tolist() == events.tolist() and arms.event[0] == "status = died by 2 years"
    assert rows.iloc[0].tolist() == ["study", 1540, 40, 7, 0, 0, 1493] and rows.used[1] == 900


def test_the_first_table_has_each_effects_own_breakdown_and_the_e_value(trial):
    _, fitted, page = trial
    effects = pd.read_csv(page.parent / "effects.csv").query("gamma == 1").reset_index()
    for row, asked in enumerate(["risk", "ate", 0.25]):
        own = fitted.frontier(asked, gamma=1, lam=1).breakdown().estimate[:2]
        assert effects.loc[row, ["breakdown_gamma", "breakdown_lam"]].tolist() == pytest.approx(own)
    ratio = 1 / fitted.risk(scale="ratio").to_frame().loc[0, ["lower", "ci_upper"]].to_numpy()
    e_values = effects.loc[0, ["e_value", "e_value_limit"]].to_numpy(float)
    # A confounder that strong, both ways, has just this bias factor.
    assert e_values**2 / (2 * e_values - 1) == pytest.approx(ratio)


def test_the_users_words_stay_text_in_every_kind_of_file(trial):
    page = trial[2]
    assert "<b>" not in page.read_text(encoding="utf-8") and not list(page.parent.glob("*.png"))
    assert (page.parent / "survival.pdf").read_bytes().startswith(b"%PDF")
    drawn = " ".join(ElementTree.parse(page.parent / "survival.svg").getroot().itertext())
    assert WORDS in " ".join(drawn.split()) and "Drug" in drawn
    exhibit = Exhibit("T", ["Γ"], [[WORDS], ["-1"]], [False], [])
    tex = r"$<$b$>$Days$<$/b$>$ \& \$x\_1\$ $|$ 100\% \textbackslash{}input\{a\} {[}{*}{]} \\"
    assert tex + "\n$-$1" in markup.latex(exhibit)
    cell = markup.markdown(exhibit).splitlines()[4][2:-2]
    assert re.sub(r"\\(.)", r"\1", cell) == WORDS and not re.search(r"(?<!\\)[<|$*]", cell)


def test_reasons_come_first_and_notes_on_reading_last():
    source, target = tables()
    source.loc[0, "x"] = np.nan
    warnings = fit(source, target.assign(x=target.x + 4), missing="drop").warnings
    assert "overlap" in warnings[0] and "ropped" in warnings[-1]


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_the_page_in_a_browser(trial):
    from playwright.sync_api import sync_playwright

    cut_off = """[...document.querySelectorAll("body *")].filter(part => {
        const box = part.getBoundingClientRect(), room = document.documentElement.clientWidth;
        return box.width && (box.left < 0 || box.right > room + 0.5
            || part.clientWidth && part.scrollWidth > part.clientWidth + 1);
    }).map(part => part.outerHTML.slice(0, 80))"""
    with sync_playwright() as playwright:
        tab, asked = playwright.chromium.launch(executable_path=BROWSER).new_page(), []
        tab.on("request", lambda request: asked.append(request.url))
        tab.goto(trial[2].as_uri())
        # The last is what A4 leaves between its margins.
        for width, media in ((390, "screen"), (1280, "screen"), (672, "print")):
            tab.set_viewport_size({"width": width, "height": 800}), tab.emulate_media(media=media)
            assert tab.evaluate(cut_off) == []
            table, figure, more = (
                tab.locator(k).first.bounding_box() for k in ("table", "img", "h2")
            )
            assert table["y"] < 500 and table["y"] < figure["y"] < more["y"]
        assert "Breakdown" in tab.locator("table").first.inner_text() and WORDS in tab.title()
        assert tab.evaluate("[...document.images].every(image => image.naturalWidth)")
        printed = tab.pdf(prefer_css_page_size=True)
    assert [url for url in asked if not url.startswith("data:")] == [trial[2].as_uri()]
    sizes = np.array(re.findall(rb"/MediaBox \[0 0 ([\d.]+) ([\d.]+)\]", printed), float)
    assert 2 < len(sizes) < 15 and np.abs(sizes - (595, 842)).max() < 1


def test_a_binary_outcome_leads_with_its_risk_and_needs_no_covariates(tmp_path):
    given = true_nuisances(*tables())
    cut = given["thresholds"][30]
    given |= {"outcome": 1 * (given["outcome"] > cut), "thresholds": [0, 1]}
    given |= {name: given[name][..., [30, -1]] for name in ("cdf", "target_cdf")}
    page = jaxsens.from_nuisances(**given).report(tmp_path, gamma=np.array([1, 2]))
    assert pd.read_csv(tmp_path / "effects.csv").effect[0] == "risk difference of outcome = 1"
    assert (tmp_path / "frontier_risk.png").exists() and "E-value" in page.read_text("utf-8")
    run = json.loads((tmp_path / "run.json").read_text())
    assert run["command"] == f"fit.report({tmp_path.name!r}, gamma=[1, 2])"


def test_an_unknown_option_is_refused_before_anything_is_written(tmp_path):
    for options, message in (({"taus": 0.5}, "no option 'taus'"), ({"figures": "eps"}, "svg")):
        with pytest.raises(jaxsens.InputError, match=message):
            usual_fit().report(tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_a_fit_and_its_results_show_in_a_notebook(trial):
    fitted = trial[1]
    for shown in (fitted, fitted.ate(), fitted.diagnostics()):
        assert "<table" in shown._repr_html_() and "<b>" not in shown._repr_html_()
    assert all(words in repr(fitted) for words in ("a = Drug", "linear, in 5 folds", "Reliable"))


def test_figures_do_not_mislead(trial):
    fitted = trial[1]
    start = fitted.survival().to_frame().query("time == time.min()")
    assert (start[["lower", "ci_lower"]] == 1).all(axis=None)
    ax = fitted.qte([0.25, 0.95]).plot(Figure().add_subplot())
    assert {"^", "v"} < {line.get_marker() for line in ax.lines} and not ax.collections
    frontier, marks = fitted.frontier("ate"), fitted.calibrate(["noise"])
    marks._frame.loc[0, "gamma"] = 200
    plain, marked = (frontier.plot(Figure().add_subplot(), calibration=c) for c in (None, marks))
    assert plain.get_xlim() == marked.get_xlim()
