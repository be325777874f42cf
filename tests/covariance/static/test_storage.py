"""Covariances that were saved in each format must give the same in every later release."""

from pathlib import Path

import numpy as np
import pytest

import hpccov as hc

FIELD = np.cos(np.arange(540.0)).reshape(5, 9, 12)


# Format 1 has tilted side lobes on uneven levels. Format 2 has every kind of branch.
@pytest.mark.parametrize("name", ["format_1", "format_2"])
def test_a_stored_covariance_gives_its_stored_result_also_when_saved_again(name, tmp_path):
    path = Path(__file__).with_name(f"{name}.h5")
    stored = hc.Covariance.load(path)
    stored.save(tmp_path / "again.h5")
    for B in (stored, hc.Covariance.load(tmp_path / "again.h5")):
        found = np.stack([B @ FIELD, B.sample(1)[0]])
        np.testing.assert_allclose(found, np.load(path.with_suffix(".npy")), atol=1e-10)
