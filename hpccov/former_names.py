"""Keeps the module paths and names of earlier releases importable.

Each line of former_names.tsv has an old module, then the modules that now hold its contents, then
any `old=new` names. Nothing is loaded until a program asks for it.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType


class _Importer:
    """Finds an old module, and lends the old names to one that still exists."""

    def __init__(self) -> None:
        lines = Path(__file__).with_suffix(".tsv").read_text(encoding="utf-8").splitlines()
        self._entries = {f"hpccov.{old}": rest for old, *rest in map(str.split, lines)}

    def find_spec(self, name: str, path: Sequence[str] | None, *_: object) -> ModuleSpec | None:
        if name not in self._entries:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or not isinstance(spec.loader, SourceFileLoader):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        spec.loader.create_module = self.create_module  # type: ignore[method-assign]
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        homes = [word for word in self._entries[spec.name] if "=" not in word]
        renamed = dict(word.split("=") for word in self._entries[spec.name] if "=" in word)

        def look_up(name: str) -> object:
            # Python asks a package for each submodule before it imports that.
            if not name.startswith("_") and not PathFinder.find_spec(name, own_path):
                for home in homes:
                    if (now := renamed.get(name, name)) in vars(import_module(f"hpccov.{home}")):
                        return vars(sys.modules[f"hpccov.{home}"])[now]
            raise AttributeError(f"module {spec.name!r} has no attribute {name!r}")

        module, own_path = ModuleType(spec.name), spec.submodule_search_locations or []
        vars(module)["__getattr__"] = look_up
        return module

    def exec_module(self, module: ModuleType) -> None:
        """An old module has no code of its own."""


def keep_former_names() -> None:
    """Put the importer of old names in front of Python's own."""
    sys.meta_path.insert(0, _Importer())
