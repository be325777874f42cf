"""The unit of the observed values against a background's, checked by the values themselves."""

import numpy as np

from hpccov.errors import InputError, warn
from hpccov.value_units import GRAVITY, Conversion, find_conversion, quantity_of, states_unit
from hpccov.workflows.common_terms.ledger import Ledger

# For each quantity: the factors by which its usual units differ, how near to one of them most
# ratios must come, and a size that the larger values pass or, if negative, the smaller do not.
_MIX_UPS = {
    "pressure": ((10, 100, 1000), 1.3, 50.0),
    "distance": ((GRAVITY,), 1.1, 1000.0),
    "geopotential": ((GRAVITY, 100), 1.1, 1000.0),
    "ratio": ((100, 1000), 2.0, -1.5),
}
_UNSTATED = (((100, GRAVITY), 1.1, 5000.0), ((1000,), 2.0, -0.05))
_KELVINS = (150, 400)


def reconcile_units(
    names: tuple[str, str],
    units: tuple[str, str],
    values: tuple[np.ndarray, np.ndarray],
    trusted: bool,
    ledger: Ledger,
) -> Conversion:
    """Return what takes observed values into the background's unit.

    Each pair has the observations' part and then the background's; `values` are at the same
    places. `trusted` units are not checked against them.
    """
    stated = [unit for unit in units if states_unit(unit)]
    conversion = find_conversion(*units) if len(stated) == 2 else Conversion()
    if conversion is None:
        raise InputError(
            f"{names[0]} is in {units[0]}, which does not convert to the {units[1]} of {names[1]}: "
            "choose with `value` or `var`, or correct `unit` or `background_unit`"
        )
    kind, (observed, background) = quantity_of(stated[-1] if stated else None), values
    if not trusted and _disagree(conversion(observed), background, kind, bool(stated)):
        gap = np.median(abs(observed - background))
        close = gap < (20 if kind == "temperature" else np.median(abs(background)) / 2)
        if not (conversion.changes and close):
            about = [
                f"{name} is about {np.median(held):.4g} ({unit or 'no unit'})"
                for name, held, unit in zip(names, values, units, strict=True)
            ]
            raise InputError(
                f"{about[0]} where {about[1]}: give their true units with `unit` and "
                "`background_unit`"
            )
        warn(
            f"{names[0]} says {units[0]} and {names[1]} says {units[1]}, but the values agree as "
            "they stand and are not converted; `unit` and `background_unit` settle it"
        )
        ledger.assumed.append(f"the values are in one unit, though called {' and '.join(units)}")
        return Conversion()
    if conversion.changes:
        ledger.converted.append(f"the values from {units[0]} to {units[1]}")
    elif len(stated) == 1:
        silent, other = names[::-1] if states_unit(units[0]) else names
        ledger.assumed.append(f"{silent} has the unit of {other}, which says {stated[0]}")
    return conversion


def _disagree(observed: np.ndarray, background: np.ndarray, kind: str | None, stated: bool) -> bool:
    """Whether the two differ as units do, and as no error of a forecast does."""
    if not observed.size:
        return False
    cooler, warmer = sorted(np.median(values) for values in (observed, background))
    gaps = np.percentile(observed - background, [25, 50, 75])
    if kind == "temperature":
        ways = (observed, background), (background, observed)
        in_fahrenheit = min(np.median(abs(1.8 * celsius + 32 - other)) for celsius, other in ways)
        return abs(gaps[1]) > min(100, max(15, 8 * in_fahrenheit))
    if not stated and _KELVINS[0] < warmer < _KELVINS[1] and np.all(abs(abs(gaps) - 273) < 20):
        return True
    both = observed * background > 0
    if both.mean() < 0.9:
        return False
    cooler, warmer = sorted((abs(cooler), abs(warmer)))
    ratios = abs(np.percentile(np.log(observed[both] / background[both]), [25, 75]))
    tests = [_MIX_UPS[kind]] if kind in _MIX_UPS else [] if stated else _UNSTATED
    return any(
        np.all(abs(ratios - np.log(factor)) < np.log(slack))
        for factors, slack, size in tests
        if (warmer > size if size > 0 else cooler < -size)
        for factor in factors
    )
