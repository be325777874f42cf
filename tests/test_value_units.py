import pytest

from hpccov.value_units import find_conversion, quantity_of


@pytest.mark.parametrize(
    ("value", "source", "target", "right"),
    [
        (20, "°C", "K", 293.15),
        (212, "degrees_F", "deg C", 100),
        (0, "℃", "Fahrenheit", 32),
        (300, "degK", "celsius", 26.85),
        (1013, "hectopascals", "Pa", 101300),
        (29.92, "inHg", "mb", 1013.2076),
        (10, "knots", "m s**-1", 5.144444),
        (36, "km/h", "meters/second", 10),
        (1, "mph", "ms-1", 0.44704),
        (5500, "gpm", "m**2 s**-2", 53936.575),
        (9.80665, "J/kg", "dam", 0.1),
        (8, "g/kg", "kg kg**-1", 0.008),
        (8, "g kg-1", "1", 0.008),
        (50, "%", "(0 - 1)", 0.5),
        (3, "mm", "kg m-2", 3),
        (86400, "mm/day", "kg m-2 s-1", 1),
        (5, "µg/m³", "kg m^-3", 5e-9),
        (7, "W/m2", "W m-2", 7),
        (7, "Bq/m3", "Bq m-3", 7),
        (35, "psu", "1e-3", 35),
    ],
)
def test_conversions_both_ways(value, source, target, right):
    assert find_conversion(source, target)(value) == pytest.approx(right, rel=1e-6)
    assert find_conversion(target, source)(right) == pytest.approx(value, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    "pair", [("K", "m"), ("furlongs", "m"), ("degrees", "m"), ("dbar", "m"), ("psu", "K")]
)
def test_what_is_unknown_or_unlike_does_not_convert(pair):
    assert find_conversion(*pair) is None and find_conversion(*pair[::-1]) is None


def test_quantities():
    kinds = [quantity_of(unit) for unit in ("degC", "kt", "g/kg", "degree_true", "", "bananas")]
    assert kinds == ["temperature", "speed", "ratio", "angle", None, None]
