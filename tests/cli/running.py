"""Running commands in this process, and measuring what they wrote."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout

import numpy as np

from hpccov.cli.main import main


def call(*words):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        status = main([*map(str, words), "--json"])
    return status, out.getvalue(), err.getvalue()


def succeed(*words):
    """Return the command's summary."""
    status, out, err = call(*words)
    assert status == 0, out + err
    return json.loads(out)


def refuse(*words):
    """Return the command's one line of complaint."""
    status, out, err = call(*words)
    assert (status, out, err.count("\n")) == (2, "", 1), out + err
    return err


def moments(response, *offsets):
    """Return the centre and the matrix of second moments of a response."""
    places = np.stack([np.broadcast_to(offset, response.shape).ravel() for offset in offsets])
    weights = response.ravel() / response.sum()
    centre = places @ weights
    places = places - centre[:, None]
    return centre, (places * weights) @ places.T
