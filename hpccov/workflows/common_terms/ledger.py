"""What was done to bring observations and a file into the same terms, for the summary."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Ledger:
    """Sentences on what was `converted` and `assumed`, and which level and time were `selected`."""

    converted: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    selected: dict[str, Any] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        # Several variables may each have met the same thing.
        once = {key: list(dict.fromkeys(getattr(self, key))) for key in ("converted", "assumed")}
        return {key: said for key, said in (vars(self) | once).items() if said}
