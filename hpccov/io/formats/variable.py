"""What a file says about a variable, and how its stored numbers become values."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

# What netCDF leaves in elements that were never written. Bytes have no such value.
_DEFAULT_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_FLAG_NAMES = re.compile(
    r"_*(fill_?val(ue)?|(f|code_?)?missing(_?(val(ue)?s?|data))?|no_?data(_?val(ue)?)?|bad_?value|undef)",
    re.IGNORECASE,
)
_STANDARD_FLAGS = ("_FillValue", "missing_value")
STORAGE_ATTRIBUTES = re.compile(
    f"{_FLAG_NAMES.pattern}|scale_factor|add_offset|_unsigned|signedness|valid_(range|min|max)",
    re.IGNORECASE,
)
"""Those that `Variable.decode` uses, and which are not true of its result."""


@dataclass(frozen=True, eq=False)
class Variable:
    """One array of a file. Inside a group, its name is "group/name"."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any] = field(default_factory=dict)
    unlimited: frozenset[str] = frozenset()
    """Those of its dimensions that may grow."""

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def __str__(self) -> str:
        return f"{self.name}({', '.join(f'{d}={n}' for d, n in self.sizes.items())})"

    def text(self, attribute: str) -> str:
        """Return a text attribute, whatever the letter case of its name, or ""."""
        found = (v for k, v in self.attrs.items() if k.lower() == attribute and isinstance(v, str))
        return next(found, "").strip()

    def numbers(self, attribute: str) -> np.ndarray:
        """Return a numeric attribute as a 1-D array, which is empty if there is none."""
        value = np.ravel(self.attrs.get(attribute, []))
        if value.dtype.kind in "biuf":
            return value
        # Text may be a list, and keep the suffixes and exponents of CDL and Fortran.
        words = " ".join(value.astype(str)).lower().replace(",", " ").split()
        plain = (re.sub(r"(?<=[\d.])[fdlsb]$|(?<=nan)f$", "", word) for word in words)
        try:
            return np.array([float(word.replace("d", "e")) for word in plain])
        except ValueError:
            return np.empty(0)

    def decode(
        self, stored: np.ndarray, dtype: DTypeLike = np.float64, limits: bool = True
    ) -> np.ndarray:
        """Unpack stored numbers, with NaN at missing points. May overwrite `stored`.

        Without `limits`, values outside the valid range are kept.
        """
        scale, offset = self.numbers("scale_factor")[:1], self.numbers("add_offset")[:1]
        if self._changes_sign():
            meant = stored.view(f"{'u' if stored.dtype.kind == 'i' else 'i'}{stored.itemsize}")
            # A flag may be written with either sign.
            missing = self._find_flagged(stored, False) | self._find_flagged(meant, False)
            stored = meant
        else:
            missing = self._find_flagged(stored, True)
        packed = bool(scale.size or offset.size)
        values = stored
        if packed:
            values = stored * np.float64(scale[0] if scale.size else 1)
            values = np.asarray(values + np.float64(offset[0] if offset.size else 0))
        for limit, beyond in zip(self._valid_range() * limits, (np.less, np.greater), strict=False):
            # CF wants limits in stored numbers, but many packed files give them as values.
            if limit.size and packed and limit.dtype.kind == "f" and stored.dtype.kind != "f":
                slack = abs(scale[0]) if scale.size else 0
                missing |= beyond(values, limit[0] + (slack if beyond is np.greater else -slack))
            elif limit.size:
                same = limit.dtype == self.dtype or stored.dtype.kind == "f"
                missing |= beyond(stored, limit.astype(stored.dtype)[0] if same else limit[0])
        with np.errstate(over="ignore"):
            values = values.astype(dtype, copy=False)
        if missing.any():
            values[missing] = np.nan
        return values

    def fill_value(self) -> Any:
        """Return what netCDF gives for an element that was never written."""
        if not self.is_numeric:
            return "" if self.dtype.kind == "O" else np.zeros((), self.dtype)
        default = _DEFAULT_FILL.get(self.dtype.str[1:], -127 if self.dtype.kind == "i" else 255)
        return np.array([*self.numbers("_FillValue"), default][0]).astype(self.dtype)

    def describe_liberties(self) -> list[str]:
        """Return each way in which `decode` departs from the letter of CF, for a warning."""
        said = [
            f"has {key} = {', '.join(f'{flag:g}' for flag in self.numbers(key))}, which is not "
            "CF's _FillValue or missing_value; points with that value are taken as missing"
            for key in self.attrs
            if _FLAG_NAMES.fullmatch(key) and self._is_further_flag(key)
        ]
        low, high = self._stated_range()
        if low.size and high.size and not self._valid_range()[0].size:
            said.append(f"has valid limits from {low[0]:g} to {high[0]:g}, which are ignored")
        return said

    def _is_further_flag(self, key: str) -> bool:
        standard = np.concatenate([self.numbers(name) for name in _STANDARD_FLAGS])
        return any(
            not np.isclose(flag, standard, 1e-6, 0).any()
            for flag in self.numbers(key)
            if not np.isnan(flag)
        )

    def _changes_sign(self) -> bool:
        """Whether integers are stored as signed and meant as unsigned, or the reverse."""
        said = self.text("_unsigned").lower()
        if self.dtype.kind != "i":
            return self.dtype.kind == "u" and said == "false"
        if said or self.text("signedness"):
            return said == "true" or self.text("signedness").lower() == "unsigned"
        # CF 2.2: a valid range that only unsigned bytes or shorts can hold makes them so.
        low, high = self._stated_range()
        if self.dtype.itemsize > 2 or not high.size or (low < 0).any():
            return False
        if high.dtype.kind == "f" and {"scale_factor", "add_offset"} & self.attrs.keys():
            return False
        if high.dtype == self.dtype:
            return bool(low.size and high[0] < 0 and low[0] < np.iinfo(self.dtype).max)
        return bool(np.iinfo(self.dtype).max < high[0] < 256**self.dtype.itemsize)

    def _find_flagged(self, stored: np.ndarray, default: bool) -> np.ndarray:
        flags = [f for key in self.attrs if _FLAG_NAMES.fullmatch(key) for f in self.numbers(key)]
        # No float is ever meant to be the default fill, whichever the variable names.
        unnamed = "_FillValue" not in self.attrs or stored.dtype.kind == "f"
        if default and unnamed and stored.dtype.str[1:] in _DEFAULT_FILL:
            flags.append(_DEFAULT_FILL[stored.dtype.str[1:]])
        missing = np.zeros(stored.shape, bool)
        for flag in set(flags):
            if np.isnan(flag):
                continue
            with np.errstate(over="ignore"):
                # The attribute may have been rounded to another precision than the data.
                if stored.dtype.kind == "f":
                    narrow = isinstance(flag, np.float32) or stored.dtype == np.float32
                    kind = np.float32 if narrow else np.float64
                    missing |= stored.astype(kind, copy=False) == kind(flag)
                else:
                    missing |= stored == flag
        return missing

    def _stated_range(self) -> tuple[np.ndarray, np.ndarray]:
        both = self.numbers("valid_range")
        if both.size == 2 and both[0] != both[1]:
            return both[:1], both[1:]
        return self.numbers("valid_min")[:1], self.numbers("valid_max")[:1]

    def _valid_range(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._stated_range()
        if self._changes_sign():
            meant = f"{'u' if self.dtype.kind == 'i' else 'i'}{self.dtype.itemsize}"
            low, high = (end.view(meant) if end.dtype == self.dtype else end for end in (low, high))
        if not (low.size and high.size) or low[0] < high[0]:
            return low, high
        # A pair in the wrong order still gives a range. NEMO's valid_min of 1e20 gives none.
        return (high, low) if self.numbers("valid_range").size == 2 else (low[:0], high[:0])
