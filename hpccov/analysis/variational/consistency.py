"""Whether the departures are as large as B and R say."""

import numpy as np
from scipy.special import chdtr, chdtrc

from hpccov.errors import warn

# A warning needs 2J/n to be this factor from 1, and chance to explain that no more often than so.
_FACTOR, _CHANCE = 2.0, 1e-3


def judge_cost(cost: float, reports: int, sites: int) -> float:
    """Return 2J/n for the minimum of J, and warn if it is far from 1.

    If B and R are right, 2J has the χ² distribution of n degrees of freedom. Reports that repeat
    one another add to n and not to J, so only their `sites` can show that J is too small, less
    one for each number in a first guess that was fitted to them.
    """
    ratio = 2 * cost / reports
    large = ratio > _FACTOR and chdtrc(reports, 2 * cost) < _CHANCE
    small = 2 * cost < sites / _FACTOR and chdtr(sites, 2 * cost) < _CHANCE
    if large or small:
        warn(
            f"the consistency 2J/n is {ratio:.3g}, where {reports} observations should give 1 ± "
            f"{np.sqrt(2 / reports):.1g}: the errors assumed for the background or the "
            f"observations are too {'small' if large else 'large'}. Compare them with "
            "Desroziers's estimates in the summary, and see `inflate` and `error`"
        )
    return ratio


def estimate_errors(before: np.ndarray, after: np.ndarray) -> dict[str, float]:
    """Return Desroziers's deviations, from the departures from the background and the analysis.

    One whose square comes out negative is NaN.
    """
    squares = {"error": np.mean(after * before), "std": np.mean((before - after) * before)}
    return {key: float(np.sqrt(value)) if value >= 0 else np.nan for key, value in squares.items()}
