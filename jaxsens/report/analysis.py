"""Which results an analysis has, for `jaxsens analyze` and `Fit.report` alike."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from ..api.fit import Fit
from ..checks import narrowing
from ..data import subgroups
from ..data.columns.decode import find_covariate
from ..data.labels import Labels
from ..data.sample import Sample
from ..engine.limits.contrasts import SCALES
from ..engine.options import FRONTIER_DRAWS
from ..engine.study import Study
from ..errors import InputError, check_choice, check_share, check_shares
from ..estimands import cdf, frontier, mean, quantiles, risk, survival
from ..estimands.frontier import Conclusion
from ..estimands.question import Question
from ..runtime.progress import track
from . import terminal
from .content import effects, figures
from .content.record import Record
from .findings import Findings, Subgroups
from .output.painter import KINDS, Painter, Pending


def from_flags(kind: Any, values: dict[str, Any]) -> Any:
    """A settings object, whose fields have the flags' names."""
    return kind(**{field.name: values[field.name] for field in fields(kind)})


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What to work out; each field is a flag."""

    tau: Any
    ate: bool
    quantiles: bool
    means: bool
    risk: str | None
    risk_at: float | None
    survival: Any
    calibrate: list[str] | None
    calibration_quantile: float
    frontier: bool
    frontier_tau: Any
    by: str | None
    figures: list[str]

    def __post_init__(self) -> None:
        object.__setattr__(self, "tau", check_shares("tau", self.tau))
        check_share("--calibration-quantile", self.calibration_quantile)
        check_choice("--risk", self.risk or "difference", SCALES)
        for kind in self.figures or [""]:
            check_choice("figures (--figures)", kind, KINDS)


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """The questions of one run. A `written` one has the further results that a report shows."""

    question: Question
    conclusion: Conclusion
    wishes: Wishes
    written: bool

    @classmethod
    def of(cls, values: dict[str, Any], censored: bool, written: bool) -> "Analysis":
        wishes = from_flags(Wishes, values)
        tau = values["frontier_tau"]
        tau = ("ate" if censored else [0.5]) if tau is None else tau
        of_risk = isinstance(tau, str) and tau == "risk"
        if of_risk or censored or wishes.risk_at is not None:
            wishes = replace(wishes, risk=wishes.risk or "difference")
        if censored:  # A median is often not reached, so trials report these.
            wishes = replace(wishes, ate=True, means=True)
        own = {"at": wishes.risk_at, "scale": wishes.risk} if of_risk else {}
        grid = {"gamma": values["frontier_gamma"], "lam": values["frontier_lambda"]}
        return cls(
            question=from_flags(Question, values),
            conclusion=Conclusion(tau=tau, null=values["null"], **grid, **own),
            wishes=wishes,
            written=written,
        )

    @property
    def benchmarks(self) -> list[list[str]] | None:
        """The groups to calibrate against: None for each covariate, or an empty list."""
        groups = self.wishes.calibrate or ["all" if self.written else "none"]
        return None if groups == ["all"] else [g.split("+") for g in groups if groups != ["none"]]

    @property
    def banded(self) -> Question:
        """Wald intervals exist for effects alone; the paper pairs them with its uniform bands."""
        asked = self.question
        return replace(asked, band="uniform") if asked.band == "wald" else asked

    def about(self, conclusion: Conclusion) -> Question:
        quantile = conclusion.kind == "quantile"
        return self.banded if quantile else replace(self.question, band="studentized")

    def check(
        self, sample: Sample, labels: Labels, thresholds: int, horizon: float | None, support: Any
    ) -> None:
        """Refuse all that can be refused without a fit."""
        wishes, conclusion = self.wishes, self.conclusion
        self.question.query(wishes.tau, thresholds)
        if wishes.frontier:
            sized = conclusion.sized(self.about(conclusion))
            sized.query(conclusion.taus, thresholds, FRONTIER_DRAWS)
        for group in [*(self.benchmarks or ()), [wishes.by] * bool(wishes.by)]:
            for name in group:
                find_covariate(labels.columns, name)
        for flag, times in (("--survival", wishes.survival), ("--risk-at", wishes.risk_at)):
            if times is not None:
                survival.check_times(horizon, flag, times)
        if wishes.risk and wishes.risk_at is None and horizon is None:
            risk.binary_values(sample, support, labels.outcome)


def _by_subgroup(study: Study, analysis: Analysis) -> Subgroups:
    """The main effect in each subgroup of one covariate."""
    wishes, asked = analysis.wishes, analysis.question
    population = study.raw_weights.level.reshape(study.sample.size, -1).sum(1) > 0
    results, skipped = {}, []

    def effect(study: Study) -> Any:
        if wishes.risk:
            return risk.risk(study, asked, wishes.risk_at, wishes.risk)
        if wishes.ate:
            return mean.ate(study, asked)
        return quantiles.qte(study, asked, min(wishes.tau, key=lambda tau: abs(tau - 0.5)))

    for condition in track(
        subgroups.split(study.sample.x[population], study.labels.columns, wishes.by), "Subgroups"
    ):
        try:
            part = narrowing.subgroup(study, {wishes.by: condition})
        except InputError as error:
            skipped.append(f"A subgroup has no result. {error}")
        else:
            results[part.labels.whom[-1]] = effect(part)
    return Subgroups({"all": effect(study)} | results, tuple(skipped))


def _steps(study: Study, analysis: Analysis, found: dict[str, Any]) -> dict[str, Callable[[], Any]]:
    """Each result that is wanted, by its name in `Findings`, and after all that its plot shows."""
    fit, wishes, asked, banded = Fit(study), analysis.wishes, analysis.question, analysis.banded
    conclusion, out, own = analysis.conclusion, analysis.written, replace(asked, band="studentized")
    largest = replace(banded, gamma=asked.gamma.max(), lam=asked.lam.max(), joint=False)
    scale = wishes.risk or "difference" * effects.is_binary(study)
    untreated = study.sample.reported is not None
    steps: dict[str, tuple[Any, Callable[[], Any]]] = {
        "qte": (True, partial(quantiles.qte, study, asked, wishes.tau)),
        "diagnostics": (
            True,
            partial(fit.diagnostics, wishes.tau, gamma=asked.gamma, lam=asked.lam),
        ),
        "ate": (wishes.ate, partial(mean.ate, study, asked)),
        "means": (wishes.means, partial(mean.means, study, asked)),
        "risk": (scale, partial(risk.risk, study, asked, wishes.risk_at, scale)),
        "quantiles": (wishes.quantiles, partial(quantiles.quantiles, study, banded, wishes.tau)),
        "survival": (
            wishes.survival is not None,
            partial(survival.survival, study, own, wishes.survival),
        ),
        "cdf": (out, partial(cdf.cdf, study, largest)),
        "curves": (
            out and study.horizon is not None,
            partial(survival.survival, study, replace(own, gamma=1, lam=1, joint=False), None),
        ),
        "calibration": (
            analysis.benchmarks != [] and study.labels.columns and study.plan is not None,
            partial(fit.calibrate, analysis.benchmarks, quantile=wishes.calibration_quantile),
        ),
        "shift": (untreated, partial(fit.least_shift, gamma=asked.gamma, alpha=asked.alpha)),
        "frontier": (
            wishes.frontier,
            partial(frontier.frontier, study, analysis.about(conclusion), conclusion),
        ),
        "subgroups": (wishes.by, partial(_by_subgroup, study, analysis)),
        "overview": (True, partial(effects.overview, study, analysis, found)),
    }
    return {name: step for name, (wanted, step) in steps.items() if wanted}


def analyse(
    study: Study, analysis: Analysis, record: Record, painter: Painter
) -> tuple[Findings, dict[str, Pending]]:
    """The findings, and their figures, each of which starts once its result is in."""
    found: dict[str, Any] = {}
    started: dict[str, Pending] = {}
    for name, result in terminal.run_steps(_steps(study, analysis, found)):
        found[name] = result
        findings = Findings(record, study, **found)
        plots = figures.plots(findings) if analysis.written else {}
        started = {
            key: started.get(key) or painter(draw, analysis.wishes.figures)
            for key, draw in plots.items()
        }
    return findings, started
