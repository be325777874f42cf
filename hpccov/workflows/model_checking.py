"""Testing a model that is in a file."""

import os
from typing import Any

from mpi4py import MPI

from hpccov.covariance.diagnostics import diagnose
from hpccov.errors import warn
from hpccov.parallel.atomic_output import PathLike, check_outputs
from hpccov.parallel.failure import together
from hpccov.workflows.model_files import load_with_selection


def check_model(
    model: PathLike,
    *,
    picture: PathLike | None = None,
    comm: MPI.Intracomm | None = None,
    **keywords: Any,
) -> dict[str, Any]:
    """Return `check_covariance` of a model in a file, with its settings. Collective.

    Parameters
    ----------
    model
        A saved model, or a TOML one.
    picture
        A .png, .pdf or .svg file for the worst column of B beside the one that was asked for.
    like, var, grid, select, dtype, comm, axes, coords, spacing, periodic, levels, grid_file
        As for `load_model`.
    """
    covariance, selected = load_with_selection(model, comm=comm, **keywords)
    comm = covariance.grid.comm
    check_outputs({"picture": picture}, [model], comm)
    described: dict[str, Any] = {"model": os.fspath(model), "covariance": covariance.summary()}
    if selected:
        described["selected"] = selected
    tests, worst = diagnose(covariance)
    if picture and worst is None:
        warn(f"{picture} is not drawn: {tests['correlation']['skipped']}")
    elif picture and worst:
        # Matplotlib loads slowly.
        from hpccov.plotting.correlation import draw_column
        from hpccov.plotting.maps import save_figure

        figure = draw_column(covariance.grid, worst)
        with together(comm):
            if figure is not None:
                save_figure(figure, picture)
        described["picture"] = os.fspath(picture)
    return described | tests
