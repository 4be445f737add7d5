"""The commands other than `analyze`, once their flags are parsed."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import AnalysisWarning, InputError
from ..report import terminal


def demo(plot: Path) -> None:
    from ..api.build import fit
    from ..datasets import nhefs
    from ..report.findings import Findings
    from ..results.plots.style import png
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
    terminal.show(Findings(names | {"alpha": 0.05, "null": 0}, fitted._study, **results))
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


def join_hosts(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """With no coordinator, JAX finds the cluster from its scheduler's environment."""
    import jax

    if len({value is None for value in (coordinator, processes, process_id)}) > 1:
        raise InputError("Give --coordinator, --processes and --process-id together.")
    # Hosts exchange only files, so they need no collective transport.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # That service swallows SIGTERM. A sweep saves as it goes, so it can simply stop.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method=None if coordinator is None else "deactivate",
            coordinator_bind_address=coordinator,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Cannot join the other hosts: {error}") from None


def sweep(
    name: str,
    out: Path,
    changes: dict[str, Any],
    learner: str | None,
    block: int | None,
    batch: int | None,
) -> None:
    from .. import simulate

    plan = replace(simulate.experiment(name), **{k: v for k, v in changes.items() if v is not None})
    if learner is not None:
        plan = replace(plan, methods=[replace(m, learner=learner, folds=5) for m in plan.methods])
    with terminal.progress(), warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        summary = simulate.run(plan, out, block=block, batch=batch)
    columns = "n_source method gamma lam failed coverage qte_coverage width bias rmse"
    terminal.show_table(
        f"{name}: {plan.replications} replications", summary[columns.split()].round(3)
    )
    terminal.say(f"All scores and their standard errors are in {out / 'summary.csv'}.")
