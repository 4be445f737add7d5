"""What a network's outputs mean, and each row's loss given them and its facts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array, namespace
from ..spells import PERIODS

_KNOTS = np.array([-9.0, -1.3, -0.6, 0.0, 0.6, 1.3, 9.0], np.float32)
HEAD = _KNOTS.size + 1  # A location, a log scale and a log slope for each segment.
# Bends in the shape are rarely needed, so they move more slowly than the rest.
PACE = np.array([1] + [0.3] * (HEAD - 1), np.float32)


def normal_cdf(z: Array) -> Array:
    """Φ to within 4e-4, at a tenth of its cost."""
    return 0.5 + 0.5 * namespace(z).tanh(z * (0.7978846 + 0.0356774 * z * z))


def segment_lengths(score: Array) -> Array:
    """[..., segment]: how much of each segment lies between 0 and the score."""
    low, high = _KNOTS[:-1], _KNOTS[1:]
    return namespace(score).clip(score[..., None], low, high) - np.clip(np.float32(0), low, high)


def probit_slopes(head: Array) -> tuple[Array, Array]:
    """Φ⁻¹ of the conditional CDF is `segment_lengths @ slopes - offset`; slopes are positive."""
    xp = namespace(head)
    factors = xp.exp(xp.clip(head[..., 1:], -4, 4))
    return factors[..., 1:] / factors[..., :1], head[..., 0] / factors[..., 0]


def in_arm(outputs: Array, arm: Array) -> Array:
    """The first half of the outputs is shared by the arms, and the second is their contrast."""
    half = outputs.shape[-1] // 2
    return outputs[..., :half] + (arm - 0.5) * outputs[..., half:]


def _binary(outputs: Array, facts: Array) -> Array:
    """Facts: the linear model's log odds, and -1 for a label that is true or 1 for false."""
    return namespace(outputs).logaddexp(0, facts[:, 1] * (facts[:, 0] + outputs[:, 0]))


def _interval(outputs: Array, facts: Array) -> Array:
    """-log P(the outcome's place between thresholds), which is exact for atoms too.

    Facts: the arm, the normal scores of the place's two ends, and the linear model's head.
    """
    xp = namespace(outputs)
    slopes, offset = probit_slopes(facts[:, 3:] + PACE * in_arm(outputs, facts[:, :1]))
    below = normal_cdf((segment_lengths(facts[:, 1:3]) * slopes[:, None]).sum(-1) - offset[:, None])
    return -xp.log(xp.maximum(below[:, 1] - below[:, 0], 0) + 1e-5)


def _hazard(outputs: Array, facts: Array) -> Array:
    """Facts: the arm, the events in each period, and those that the linear model expects."""
    xp = namespace(outputs)
    log_risk = xp.clip(in_arm(outputs, facts[:, :1]), -8, 8)
    return (facts[:, 1 + PERIODS :] * xp.exp(log_risk) - facts[:, 1 : 1 + PERIODS] * log_risk).sum(
        1
    )


class Loss(NamedTuple):
    function: Callable[[Array, Array], Array]
    outputs: int


LOSSES = {
    "binary": Loss(_binary, 1),
    "interval": Loss(_interval, 2 * HEAD),
    "hazard": Loss(_hazard, 2 * PERIODS),
}
