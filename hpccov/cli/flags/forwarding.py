"""A command's `run`, where it only hands its flags to a function."""

import argparse
from collections.abc import Callable

from hpccov.cli.flags.keywords import keywords_of


def forward_flags(function: Callable[..., dict]) -> Callable[[argparse.Namespace], dict]:
    """Return the `run` that calls `function` with a keyword for each flag that was given."""
    return lambda args: function(**keywords_of(args))
