"""How the target differs from the study, in the covariates' own units and in words."""

from collections.abc import Iterator

import numpy as np

from ..data.labels import Column, Labels
from ..engine.study import Study

_DIFFERENT = 0.2  # In standard deviations.
_SHARE, _FEW_VALUES, _MOST = 0.01, 8, 8


def _sentences(
    labels: Labels, column: Column, x: np.ndarray, here: np.ndarray, there: np.ndarray
) -> Iterator[tuple[float, str]]:
    """Each with its importance. `here` and `there` weigh the rows in the study and the target."""
    name, values = labels.column_title(column), column.decode(x)
    ours, theirs = here @ values, there @ values
    gap = abs(theirs - ours) / (np.sqrt(here @ (values - ours) ** 2) + 1e-12)
    if column.level is not None:
        if gap > _DIFFERENT or (theirs == 0 and ours > _SHARE):
            yield (
                gap + (theirs == 0),
                f"{theirs:.0%} of the target has {name}, against {ours:.0%} of the study.",
            )
        return
    seen, wanted = values[here > 0], values[there > 0]
    if (codes := np.unique(seen)).size <= _FEW_VALUES:
        for code in np.setdiff1d(codes, wanted):
            if (share := here @ (values == code)) > _SHARE:
                yield (
                    1 + share,
                    f"No one in the target has {name} = {code:g}, which {share:.0%} of the study "
                    "has.",
                )
    outside = there @ ((values < seen.min()) | (values > seen.max()))
    if gap > _DIFFERENT or outside > _SHARE:
        text = (
            f"{name} is {'higher' if theirs > ours else 'lower'} in the target: {theirs:.3g} on "
            f"average, against {ours:.3g}."
        )
        beyond = (
            f" It runs from {wanted.min():.4g} to {wanted.max():.4g}, and {outside:.0%} of the "
            f"target is outside the study's {seen.min():.4g} to {seen.max():.4g}."
        )
        yield gap + 10 * outside, text + beyond * bool(outside > _SHARE)


def describe(study: Study) -> list[str]:
    """The largest differences first; none if the study is its own target."""
    sample = study.repeated
    if not sample.transported:
        return []
    here = sample.weight * sample.in_source * sample.in_subgroup
    weights = here / here.sum(), study.raw_weights.level
    found = [
        s
        for c, x in zip(study.labels.columns, sample.x.T, strict=False)
        for s in _sentences(study.labels, c, x, *weights)
    ]
    return [text for _, text in sorted(found, reverse=True)[:_MOST]]
