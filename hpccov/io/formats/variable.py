"""What a file says about a variable, and how its stored numbers become values."""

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
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


@dataclass(frozen=True, eq=False)
class Variable:
    """One array of a file. Inside a group, its name is "group/name"."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any] = field(default_factory=dict)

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
        try:
            return value if value.dtype.kind in "biuf" else value.astype(np.float64)
        except ValueError:
            return np.empty(0)

    def decode(
        self, stored: np.ndarray, dtype: DTypeLike = np.float64, limits: bool = True
    ) -> np.ndarray:
        """Unpack stored numbers, with NaN at missing points. May overwrite `stored`.

        Without `limits`, values outside the valid range are kept.
        """
        scale, offset = self.numbers("scale_factor")[:1], self.numbers("add_offset")[:1]
        missing = self._find_flagged(stored)
        if self.text("_unsigned").lower() == "true" and stored.dtype.kind == "i":
            stored = stored.view(f"u{stored.itemsize}")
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

    def _find_flagged(self, stored: np.ndarray) -> np.ndarray:
        flags = [*self.numbers("_FillValue"), *self.numbers("missing_value")]
        if "_FillValue" not in self.attrs and stored.dtype.str[1:] in _DEFAULT_FILL:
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

    def _valid_range(self) -> tuple[np.ndarray, np.ndarray]:
        both = self.numbers("valid_range")
        if both.size == 2 and both[0] != both[1]:
            unsigned = self.text("_unsigned").lower() == "true"
            both = both if unsigned else np.sort(both)
            return both[:1], both[1:]
        return self.numbers("valid_min")[:1], self.numbers("valid_max")[:1]
