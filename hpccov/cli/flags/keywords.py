"""From parsed flags to the keywords of a command's function."""

import argparse
from collections.abc import Callable
from typing import Any


def keywords_of(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments that were given. Defaults live in the function, and not in a flag."""
    own = ("command", "json")
    return {key: value for key, value in vars(args).items() if value is not None and key not in own}


def forward_flags(function: Callable[..., dict]) -> Callable[[argparse.Namespace], dict]:
    """Return the `run` that calls `function` with a keyword for each flag that was given."""
    return lambda args: function(**keywords_of(args))
