"""The size of a miss in the background check."""

import numpy as np
import pytest
from scipy.stats import norm

from hpccov.analysis.variational.gross_errors import background_check


def test_a_spread_that_is_too_small_is_widened_to_the_true_deviation():
    departures = 10 * norm.ppf((np.arange(2000) + 0.5) / 2000)
    departures[-2:] = 55, 70
    misses = background_check(departures, np.ones(2000), np.ones(2000, bool), 6.0)
    assert np.isnan(misses[:-1]).all()
    assert misses[-1] == pytest.approx(7, rel=0.005)
