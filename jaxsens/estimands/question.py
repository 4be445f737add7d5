"""What all questions share: their settings, checked once, and the way to their draws."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from .. import errors
from ..checks.reliability import not_sharp, verdict
from ..data.labels import Labels
from ..engine.frontiers.grids import RAYS, WHOLE_PAIRS
from ..engine.options import USUAL_DRAWS, Asked, Options
from ..engine.process.binned_grid import GAMMAS
from ..engine.process.curves import Query
from ..engine.study import Study
from ..runtime import limits


@dataclass(frozen=True, kw_only=True)
class Question(Options):
    """The arguments that the questions share; `Fit.qte` describes them."""

    gamma: Any = 1
    lam: Any = 1
    seed: int | None = None
    in_strips: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", errors.check_sensitivity("gamma (Γ)", self.gamma))
        object.__setattr__(self, "lam", errors.check_sensitivity("lam (lambda, Λ)", self.lam))
        super().__post_init__()
        if self.seed is not None:
            errors.check_seed(self.seed)

    def query(self, taus: Any, thresholds: int, usual: int = USUAL_DRAWS, null: Any = 0) -> Query:
        """The grids, checked against the size limits. It needs no fit, so it can come first."""
        levels, pairs = errors.check_shares("tau", taus), self.gamma.size * self.lam.size
        held = min(pairs, max(WHOLE_PAIRS, GAMMAS * self.lam.size)) if self.in_strips else pairs
        what = "Γ values × Λ values × thresholds (or × 10 per τ)"
        size = max(held * thresholds, pairs * 10 * levels.size)
        limits.check_size(what, size, limits.MAX_GRID_VALUES, "Use a coarser grid.")
        drawn = (RAYS * levels.size if self.in_strips else pairs) * self.draw_count(usual)
        limits.check_size(
            "Γ values × Λ values × draws", drawn, limits.MAX_DRAWN_VALUES, "Use fewer."
        )
        return Query(levels, self.gamma, self.lam, self.alpha, errors.check_number("null", null))

    def start(
        self, study: Study, taus: Any = 0.5, usual: int = USUAL_DRAWS, null: Any = 0
    ) -> Asked:
        key = study.seed if self.seed is None else int(self.seed), 1
        return self.ask(key, study, self.query(taus, study.thresholds.size, usual, null), usual)

    def heading(
        self, study: Study, subject: str, *notes: str, doubts: Any = (), band: bool = True
    ) -> "Heading":
        """A result's title and warnings. `doubts` make it unreliable, as the fit's own do."""
        how = [f"{self.band} band"] * band + [self.method] * (self.method != "multiplier")
        how += ["joint over (Γ, Λ)"] * bool(self.joint)
        how += [f"{self.estimator} estimator"] * (self.estimator != "one_step")
        how += ["product relaxation"] * (self.relaxation != "nested")
        title = f"{subject}{among(study)}, with {100 * (1 - self.alpha):g}% limits"
        reasons = [*verdict(study).reasons, *doubts]
        if self.estimator != "one_step":
            reasons.append(
                f"The {self.estimator} estimator is an ablation: its limits miss some error."
            )
        wide = not_sharp(study) if self.gamma.max() * self.lam.max() > 1 else ()
        return Heading(
            title + f" ({', '.join(how)})" * bool(how),
            study.labels,
            (*reasons, *wide, *notes),
            tuple(reasons),
            not wide,
        )


class InStrips(Question):
    """A frontier's, which never holds its whole grid's curves or draws."""

    in_strips = True


class Heading(NamedTuple):
    """What every result has besides its frame."""

    title: str
    labels: Labels
    warnings: tuple[str, ...]
    reasons: tuple[str, ...]
    sharp: bool


def among(study: Study) -> str:
    """The population, where it is not simply the target; and any competing events."""
    group = {"all": "", "treated": " among the treated", "control": " among the controls"}
    whom = f" [{'; '.join(study.labels.whom)}]" * bool(study.labels.whom)
    competing = f" (by its cumulative incidence, with {study.labels.competing} competing)"
    return competing * bool(study.labels.competing) + group[study.weighting.population] + whom


def effect_of(study: Study) -> str:
    """The treatment, with its two arms if it has more."""
    labels = study.labels
    control, treated = (labels.title(labels.treatment, arm) for arm in labels.arms)
    arms = f" ({treated} against {control})" * study.sample.several_arms
    return labels.title(labels.treatment) + arms
