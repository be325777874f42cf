"""A file seen otherwise: at fixed indices, with some variables under other names."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hpccov.io.formats.source import Source
from hpccov.parallel.hdf5 import Hyperslab, box_ranges

LINKS = ("coordinates", "bounds", "climatology", "formula_terms", "cell_measures")
"""The attributes by which one variable points at others that describe it."""


def rename_links(attrs: Mapping[str, object], names: Mapping[str, str]) -> dict[str, object]:
    """Return attributes whose links point at the new `names`."""
    short = {old.rpartition("/")[2]: new.rpartition("/")[2] for old, new in names.items()}

    def rename(text: str) -> str:
        # A word that ends in a colon is a term, and not a variable.
        return re.sub(r"[^\s,:]+:?", lambda word: short.get(word[0], word[0]), text)

    return {k: rename(v) if k in LINKS and isinstance(v, str) else v for k, v in attrs.items()}


def cut_source(source: Source, at: Mapping[str, int], names: Mapping[str, str]) -> Source:
    """Return a file without the dimensions of `at`, and with some variables given new `names`."""
    variables, originals = {}, {}
    for variable in source.variables.values():
        name = names.get(variable.name, variable.name)
        dims = tuple(dim for dim in variable.dims if dim not in at)
        shape = tuple(variable.sizes[dim] for dim in dims)
        attrs = rename_links(variable.attrs, names)
        variables[name] = replace(
            variable,
            name=name,
            dims=dims,
            shape=shape,
            attrs=attrs,
            unlimited=variable.unlimited.difference(at),
        )
        originals[name] = variable

    def read(name: str, box: Hyperslab) -> np.ndarray:
        ranges, original = box_ranges(box, variables[name].shape), originals[name]
        free = (slice(r.start, r.stop, r.step) for r in ranges)
        cuts = tuple(slice(at[d], at[d] + 1) if d in at else next(free) for d in original.dims)
        return np.reshape(source.stored(original.name, cuts), [len(r) for r in ranges])

    return Source(source.path, source.comm, variables, source.attrs, read)
