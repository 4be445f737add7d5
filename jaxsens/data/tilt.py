"""A target known by a summary: the study, tilted exponentially until it matches."""

import numpy as np

_TOLERANCE = 1e-8


def tilt(departure: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The density ratio under which every column of `departure` has mean 0, or comes nearest."""
    weight, slope = weight / weight.sum(), np.zeros(departure.shape[1])

    def tilted(slope: np.ndarray) -> tuple[np.ndarray, float]:
        index = departure @ slope
        top = index[weight > 0].max()
        ratio = np.exp(np.minimum(index - top, 0))
        return ratio / (weight @ ratio), top + np.log(weight @ ratio)

    ratio, cost = tilted(slope)
    for _ in range(200):
        gap = (weight * ratio) @ departure
        if np.abs(gap).max(initial=0) < _TOLERANCE:
            break
        centred = departure - gap
        # Shares of all of a covariate's levels are collinear, hence least squares.
        move = np.linalg.lstsq((centred.T * (weight * ratio)) @ centred, gap, rcond=1e-12)[0]
        for length in 0.5 ** np.arange(20):
            trial, trial_cost = tilted(slope - length * move)
            if trial_cost < cost:
                break
        else:
            break
        slope, ratio, cost = slope - length * move, trial, trial_cost
    return ratio
