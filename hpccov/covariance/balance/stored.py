"""The steps of a balance as plain settings and named arrays, and back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpccov.covariance.balance.regression import RegressionLink
from hpccov.covariance.balance.steps import Link, Slot, Step
from hpccov.covariance.balance.winds import WindLink
from hpccov.grid.grid import Grid
from hpccov.grid.positions import Positions


def describe_link(link: Link, keep: Callable[[np.ndarray], str]) -> dict[str, Any]:
    """`keep` stores an array, and returns its name. Collective."""
    if isinstance(link, RegressionLink):
        kind = "matrix" if link.is_matrix else "coefficient"
        return {
            "kind": kind,
            "target": link.target,
            "source": link.source,
            "values": keep(link.values),
        }
    assert isinstance(link, WindLink)
    described = {key: getattr(link, key) for key in ("psi", "chi", "names", "frame", "handed")}
    described |= {"kind": "winds", "heading": keep(np.nan_to_num(link.heading))}
    if link.is_on_mesh:
        return described
    place = link.geometry.positions
    return described | {
        "spacing": [keep(step) for step in link.geometry.spacing[-2:]],
        "sphere": place and place.lines and {"lines": place.lines, "radius": place.radius},
    }


class StoredStep(Step):
    """What `describe_link` gave. `fetch` reads an array by its name."""

    is_vetted = True

    def __init__(self, settings: Mapping[str, Any], fetch: Callable[[str], np.ndarray]) -> None:
        self._settings, self._fetch = settings, fetch

    def __repr__(self) -> str:
        return str(self._settings["text"])

    def link(self, slots: Mapping[str, Slot], geometry: Grid | None) -> Link:
        own = self._settings
        if own["kind"] != "winds":
            link = RegressionLink(slots, own["target"], own["source"])
            link.is_matrix = {"matrix": True, "coefficient": False}[own["kind"]]
            link.values = self._fetch(own["values"])
            return link
        grid = slots[own["psi"] or own["chi"]].grid
        if "spacing" in own:
            steps = [self._fetch(name) for name in own["spacing"]]
            steps = [step.reshape(step.shape[-grid.ndim :]) for step in steps]
            grid = grid.on(grid.partition).with_spacing([1.0] * (grid.ndim - 2) + steps)
            if sphere := own["sphere"]:
                lat, lon = map(np.array, sphere["lines"])
                grid.positions = Positions.of_lines(lat, lon, grid.local_slices, sphere["radius"])
        names, heading = tuple(own["names"]), self._fetch(own["heading"])
        return WindLink(
            slots, own["psi"], own["chi"], names, grid, own["frame"], heading, own["handed"]
        )
