"""The demo and the checks, once their flags are parsed."""

import warnings
from pathlib import Path
from typing import Any

from ..errors import AnalysisWarning
from ..report import terminal


def demo(plot: Path) -> None:
    from ..api.build import fit
    from ..datasets import nhefs
    from ..report.content.record import Record
    from ..report.findings import Findings
    from ..results.plots.files import png
    from ..runtime.files import replacing

    source, target = nhefs("intensity")
    terminal.say("Does quitting smoking (qsmk) change smokers' weight (wt82_71, in kg)?", "bold")
    terminal.say(
        f"The study is {len(source):,} smokers of up to 20 a day; the target is {len(target)} "
        "heavier ones. Data: NHEFS (CDC/NCHS), from the causaldata package."
    )
    terminal.say(
        "Γ (gamma) bounds hidden confounding in the study; Λ (lam) bounds how outcomes "
        "differ in the target."
    )
    names: dict[str, Any] = {"outcome": "wt82_71", "treatment": "qsmk"}
    with terminal.progress(), warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        fitted = fit(source, target, covariates=list(target), **names)
        results = dict(
            terminal.run_steps(
                {"qte": lambda: fitted.qte(gamma=[1, 2], lam=[1, 1.5]), "frontier": fitted.frontier}
            )
        )
    terminal.console().print()
    terminal.show(
        Findings(Record("jaxsens demo", {"alpha": 0.05, "null": 0}), fitted._study, **results)
    )
    with replacing(plot) as file:
        file.write(png(results["frontier"].plot))
    terminal.say(f"Saved the frontier plot to {plot}.")


def audit(**options: int) -> bool:
    from .. import simulate

    with terminal.progress():
        frame = simulate.audit(**options)
    terminal.show_table(
        "Audit of the closed-form envelopes", frame.assign(value=frame.value.map("{:.6g}".format))
    )
    return bool(frame.passed.all())


def check_device() -> bool:
    from ..simulate.running import comparison

    with terminal.progress():
        frame = comparison.with_the_cpu()
    terminal.show_table("The accelerator beside the CPU", frame.round(4))
    return bool(frame.agrees.all())
