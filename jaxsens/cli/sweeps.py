"""The commands `sweep` and `plan`, once their flags are parsed."""

import runpy
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import AnalysisWarning, InputError
from ..report import terminal

_SHOWN = "method gamma lam failed coverage qte_coverage power reliable width bias rmse"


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


@contextmanager
def _working() -> Iterator[None]:
    """With progress, and any warnings afterward."""
    with terminal.progress(), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", AnalysisWarning)
        yield
    for note in dict.fromkeys(str(warning.message) for warning in said):
        terminal.say(f"Warning: {note}", "yellow")


def _find(name: str) -> Any:
    """An experiment; or from a Python file a `Sweep`, or a function that makes one."""
    from .. import simulate

    path, _, attribute = name.rpartition(":")
    if not path.endswith(".py"):
        if name.endswith(".py"):
            raise InputError(f"Name the sweep in that file too, as {name}:sweep.")
        return simulate.experiment(name)
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    sys.path.insert(0, str(Path(path).resolve().parent))
    names = runpy.run_path(path, run_name=Path(path).stem)
    found = names.get(attribute)
    found = found() if callable(found) else found
    if not isinstance(found, simulate.Sweep):
        sweeps = [k for k, value in names.items() if isinstance(value, simulate.Sweep)]
        raise InputError(
            f"{attribute!r} in {path} is not a simulate.Sweep, or a function that returns one."
            + f" Its sweeps are: {', '.join(sweeps)}." * bool(sweeps)
        )
    return found


def sweep(
    name: str,
    out: Path,
    changes: dict[str, Any],
    sources: list[float] | None,
    learner: str | None,
    block: int | None,
    batch: int | None,
) -> None:
    from .. import simulate

    wanted = replace(_find(name), **{k: v for k, v in changes.items() if v is not None})
    if sources is not None:
        ratio = wanted.sizes[0][1] / wanted.sizes[0][0]
        wanted = replace(wanted, sizes=[(int(n), int(ratio * n)) for n in sources])
    if learner is not None:
        methods = [
            m if m.analysis else replace(m, learner=learner, folds=5) for m in wanted.methods
        ]
        wanted = replace(wanted, methods=methods)
    with _working():
        summary = simulate.run(wanted, out, block=block, batch=batch)
    columns = [k for k in ("n_source", *wanted.grid, *_SHOWN.split()) if k in summary]
    title = f"{wanted.design.name}: {wanted.replications} replications"
    terminal.show_table(title, summary[columns].round(3))
    terminal.say(f"All scores and their standard errors are in {out / 'summary.csv'}.")


def plan(
    path: Path, out: Path | None, question: dict[str, Any], learner: str, power: float, most: int
) -> None:
    from .. import simulate
    from ..api.build import load
    from ..results.plots.files import png
    from ..results.text import csv_text
    from ..runtime.files import replacing
    from ..simulate import planning, power_plot

    fit = load(path)
    rows = fit._study.labels.rows
    size = max(rows[0], 10), max(rows[-1], 10)
    design, method = simulate.Design.from_fit(fit), simulate.Method(learner, learner)
    if not fit.reliable:
        terminal.say("Warning: The fit is not reliable, so its effect is a poor guide.", "yellow")
    with _working():
        wanted = simulate.Sweep(design, [size], methods=[method], **question)
        found = planning.make_plan(wanted, power, most, out and out / "runs")
    unused = ["design", "method", *["n_target"] * (not fit._study.sample.transported)]
    table = found.table.drop(columns=unused)
    terminal.show_table(f"Rows for a power of {power:g}", table.round({"n_source_se": 0}).round(3))
    terminal.say(
        "New studies follow this one's fitted models, whose effect is taken as true. "
        f"An infinite size means that {most:,} rows are too few, or that the bounds hold the null."
    )
    files = {
        Path("jaxsens-power.png") if out is None else out / "power.png": png(
            partial(power_plot.draw, found, power)
        )
    }
    if out is not None:
        files[out / "sample_size.csv"] = csv_text(table).encode()
    for name, data in files.items():
        with replacing(name) as file:
            file.write(data)
    terminal.say(f"Saved {' and '.join(map(str, files))}.")
