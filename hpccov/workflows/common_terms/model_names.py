"""Which variable of a model each analysed variable is."""

from collections.abc import Sequence
from typing import Any

from hpccov.covariance.variables import state_of
from hpccov.errors import InputError
from hpccov.workflows.common_terms.variable import AnalysedVariable, name_variables
from hpccov.workflows.output_grid import OutputGrid


def name_in_model(
    model: Any, analysed: Sequence[AnalysedVariable], wind: bool, output: OutputGrid, path: Any
) -> tuple[str, ...]:
    """Return the name that the covariance `model` has for each variable.

    That is its name in the output, the background or the observations. The wind may also be the
    model's wind, and a lone value may be the only other variable there.
    """
    if (state := state_of(model)) is None:
        if len(analysed) > 1:
            raise InputError(f"{path} has one variable, and the analysis has {len(analysed)}")
        return ("",)
    links = [
        link
        for link in getattr(getattr(model, "balance", None), "links", ())
        if hasattr(link, "frame")
    ]
    components = links[0].names if links else ("u", "v")
    known, names = {name.lower(): name for name in state.uppers}, []
    parts = [""] * (len(analysed) - 2 * wind) + list(components) * wind
    for own, written, part in zip(analysed, name_variables(analysed, output), parts, strict=True):
        tried = [
            part,
            written,
            own.stored.name if own.stored and own.background is not None else "",
            own.found.short_name,
        ]
        names.append(next((known[name.lower()] for name in tried if name.lower() in known), ""))
    others = [name for name in state.uppers if name not in components]
    if not names[0] and not parts[0] and len(analysed) == 1 + 2 * wind and len(others) == 1:
        names[0] = others[0]
        output.ledger.assumed.append(f"{analysed[0].found.name} is the model's {others[0]}")
    for own, name in zip(analysed, names, strict=True):
        if not name or names.count(name) > 1:
            raise InputError(
                f"{path} has no variable for {own.found.name}: it has {', '.join(state.uppers)}"
            )
        if state.uppers[name] != output.grid.shape[:-2]:
            raise InputError(
                f"{name} in {path} has other levels than the analysis, on {output.grid.shape}"
            )
    return tuple(names)
