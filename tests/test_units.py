import math
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpccov.errors import InputError
from hpccov.units import HORIZONTAL, TEMPORAL, VERTICAL, parse_length, unit_of

ALL = HORIZONTAL + VERTICAL + TEMPORAL
UNITS = {
    "km": (1e3, "distance"),
    "metres": (1, "distance"),
    "deg": (111194.92664, "distance"),
    "cells": (1, "cells"),
    "levels": (1, "cells"),
    "hPa": (100, "pressure"),
    "h": (3600, "time"),
}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


@seeded
@given(
    st.floats(0, 1e12),
    st.sampled_from(sorted(UNITS)),
    st.sampled_from(["{!r}{}", " {:.17e} {} ", "+{!r}\t{}"]),
    st.sampled_from([str, str.upper, str.lower]),
)
def test_a_length_reads_back(number, unit, form, case):
    factor, kind = UNITS[unit]
    assert parse_length(case(form.format(number, unit)), kinds=ALL) == (
        pytest.approx(number * factor),
        kind,
    )


@seeded
@given(st.text() | st.text("0123456789.,-+eE kmdegcls°infa"))
def test_any_text_gives_a_sound_length_or_an_input_error(text):
    with suppress(InputError):
        length = parse_length(text)
        assert length.value >= 0
        assert length.kind in HORIZONTAL or length.value in (0, math.inf)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("300", "needs a unit: write 300km or 300cells"),
        ("-3km", "is negative"),
        ("1,5km", "a number and a unit"),
        ("1 500km", "a number and a unit"),
        ("nan", "a number and a unit"),
        ("3cels", "did you mean 'cells'"),
        ("3ms", "unknown unit"),
        ("3hPa", "a unit of pressure"),
        ("1e999km", "too large"),
    ],
)
def test_bad_lengths_are_explained(text, message):
    with pytest.raises(InputError, match=message):
        parse_length(text)


def test_units_as_files_spell_them():
    assert {unit_of(u) for u in ("m s**-1", "m s-1", "m/s", "meter second-1")} == {(1, "speed")}
    assert unit_of("hours since 1900-01-01 00:00:0.0") == (3600, "time")
    assert unit_of("Month") is None
