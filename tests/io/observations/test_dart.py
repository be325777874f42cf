"""DART observation sequences, written here as DART writes them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpccov import InputError
from hpccov.io.observations.options import Request
from hpccov.io.observations.reader import read_observations

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=60)
COPIES = ["NCEP BUFR observation", "prior ensemble mean"] + [
    f"{when} ensemble member {n:6d}" for n in (1, 2) for when in ("prior", "posterior")
]
# (type, latitude, longitude, value, DART's flag)
REPORTS = [(68, 40.0, 270.0, 230.5, 0), (4, -10.0, 5.0, 88.0, 0), (68, 90.0, 0.0, 250.0, 1)]
REPORTS += [(68, 1.0, 2.0, 240.0, 7), (68, 3.0, 4.0, 241.0, 4)]


def sequence(reports, spell=repr):
    lines = [" obs_sequence", "obs_kind_definitions", "2", "4 GPSRO_REFRACTIVITY", "68 ACARS_T"]
    lines += ["num_copies: 6  num_qc: 2", f"num_obs: {len(reports)}  max_num_obs: 9", *COPIES]
    lines += ["Data QC", "DART quality control", f"  first: 1  last: {len(reports)}"]
    for number, (kind, lat, lon, value, flag) in enumerate(reports, 1):
        prior = [-888888.0] * 2 if flag == 4 else [value + 1, value + 2]
        numbers = [value, value, prior[0], 0.0, prior[1], 0.0, 1.0, float(flag)]
        place = " ".join(spell(float(x)) for x in (*np.radians([lon, lat]), 25000.0))
        lines += [f" OBS {number:8d}", *map(spell, numbers), "-1 2 -1", "obdef", "loc3d"]
        lines += [f"{place} {3 if kind == 4 else 2}", "kind", str(kind)]
        lines += ["gpsroref 1", "0.0 0.0 0.0 GPSREF"] * (kind == 4) + ["75603 153005", spell(2.25)]
    return "\n".join(lines) + "\n"


def read(folder, text, **request):
    (folder / "obs_seq").write_text(text)
    return read_observations(folder / "obs_seq", Request(**request))


def test_types_flags_members_and_errors(tmp_path):
    text = sequence(REPORTS)
    found = read(tmp_path, text, type="acars_t", needs_members=True, needs_errors=True)
    assert found.positions.tolist() == [[40, 270], [90, 0]] and found.name == "ACARS_T"
    assert found.members.tolist() == [[231.5, 251], [232.5, 252]]
    assert found.errors.tolist() == [1.5, 1.5] and found.vertical_units == "Pa"
    assert found.account["left_out"] == {"not_chosen": 1, "failed_qc": 2}
    everything = read(tmp_path, text, type="ACARS_T", qc="all", needs_members=True)
    assert everything.values.tolist() == [230.5, 250, 240]
    assert everything.account["left_out"]["missing_member"] == 1
    # 25,000 m is not 250 hPa.
    assert read(tmp_path, text, level="250hPa", qc="0").values.tolist() == [230.5]
    with pytest.raises(InputError, match=r"`type` from ACARS_T \(2\), GPSRO_REFRACTIVITY \(1\)"):
        read(tmp_path, text)
    found.write_table(tmp_path / "out.csv", {"new": found.values})
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert len(lines) == 6 and "2019-12-01T21:00:03" in lines[1] and "888888" not in lines[5]


@SEEDED
@given(
    st.lists(
        st.tuples(st.floats(-89, 89), st.floats(0, 360), st.floats(-90, 90)), min_size=1, max_size=5
    ),
    st.sampled_from([repr, "{:24.16E}".format, lambda x: f"{x:.16E}".replace("E", "D")]),
)
def test_any_sequence_gives_back_its_numbers(tmp_path_factory, rows, spell):
    found = read(tmp_path_factory.getbasetemp(), sequence([(68, *row, 0) for row in rows], spell))
    np.testing.assert_allclose(np.c_[found.positions, found.values], rows, rtol=0, atol=1e-9)


def test_a_sequence_cut_or_short_of_a_line_anywhere_is_refused(tmp_path):
    lines = sequence(REPORTS[:1] + REPORTS[2:3]).splitlines(keepends=True)
    for at in range(1, len(lines)):
        for damaged in (lines[:at], lines[:at] + lines[at + 1 :]):
            with pytest.raises(InputError, match="obs_seq"):
                read(tmp_path, "".join(damaged))


def test_a_binary_sequence_is_named(tmp_path):
    with pytest.raises(InputError, match="binary obs_seq"):
        read(tmp_path, "\x0c\0\0\0obs_sequence\x0c\0\0\0")
