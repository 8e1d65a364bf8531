"""Telling from an iteration's residuals that it is slow, or that it will never finish."""

import math
from collections.abc import Sequence

# An iteration is slow if it is on course for more steps than this, which is about where the
# low-order PC and its set-up begin to cost less.
_SLOW_ITERATIONS = 100
# Fewer steps say too little of a rate. With waves GMRES starts slowly and then gathers speed.
STEPS_TO_JUDGE_SLOW, STEPS_TO_JUDGE_WAVES = 12, 60
# GMRES may rest on a plateau for much of a cycle, so it gets two of its longest. After that it is
# judged only now and then, since finding its goal can cost as much as a step.
_STEPS_TO_JUDGE_HOPELESS, _STEPS_BETWEEN_LOOKS = 300, 50


def is_slow(norms: Sequence[float], rtol: float) -> bool:
    """Return whether the present rate is too low for a solve that starts from zero.

    `norms` has the least residual so far at each step, here and below.
    """
    if len(norms) <= STEPS_TO_JUDGE_SLOW:
        return False
    return _steps_to_gain(norms, rtol) > _SLOW_ITERATIONS


def is_time_to_judge(norms: Sequence[float]) -> bool:
    """Return whether the iteration may be given up at this step."""
    steps = len(norms) - 1
    return steps >= _STEPS_TO_JUDGE_HOPELESS and steps % _STEPS_BETWEEN_LOOKS == 0


def is_hopeless(norms: Sequence[float], goal: float, limit: int) -> bool:
    """Return whether the present rate would not bring the residual to `goal` in `limit` steps."""
    return len(norms) + _steps_to_gain(norms, goal / norms[-1]) > limit


def _steps_to_gain(norms: Sequence[float], factor: float) -> float:
    """Return the steps that multiply the residual by `factor`, at the later half's rate."""
    steps = len(norms) // 2
    gain = norms[-1] / norms[-1 - steps]
    if not gain < 1:
        return math.inf
    # A tolerance of zero asks for all the digits that there are.
    return steps * math.log(max(factor, math.ulp(1.0))) / math.log(gain)
