"""Redraw the six figures of Askelson, Lin, Solum and Chambers on the response filter.

    python drivers/response_filter_figures.py FOLDER

One core, about ten seconds. The waves are the paper's, and so is κ in figures 1 to 5. The
observations are a unit lattice with uniform jitter, since the paper does not list its own.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hpccov as hc

KAPPA = 2.0
WAVE_2D = np.array([1 / 10, 1 / 4])
WAVE_3D = np.array([1 / 15, 1 / 10, 1 / 8])


def observations(side: int, ndim: int, jitter: float = 0.5) -> np.ndarray:
    lattice = np.indices((side,) * ndim).reshape(ndim, -1).T
    return lattice + np.random.default_rng(1).uniform(-jitter, jitter, lattice.shape)


def schemes(points: np.ndarray, kappa: float = KAPPA, passes: int = 1) -> dict:
    return {
        "Barnes": hc.Barnes(points, kappa, passes=passes),
        "response filter": hc.ResponseFilter(points, kappa, passes=passes),
    }


def rms(difference: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(difference**2)))


def along_a_line(frequency: float, kappa: float, passes: int) -> Figure:
    """Figures 1 and 5: an analysis of one wave, and its amplitude and phase from place to place."""
    points, x = observations(21, 1)[:, 0], np.linspace(0, 20, 801)
    values, wave = np.cos(2 * np.pi * frequency * points), np.cos(2 * np.pi * frequency * x)
    figure = Figure((8, 7), layout="constrained")
    field, amplitude, phase = figure.subplots(3, sharex=True)
    for name, scheme in schemes(points, kappa, passes).items():
        response, ideal = scheme.response(frequency, x), scheme.ideal_response(frequency)
        field.plot(x, scheme.analyze(values, x), label=name)
        amplitude.plot(x, abs(response))
        phase.plot(x, np.angle(response, deg=True))
    field.plot(x, ideal * wave, "k--", label="ideal")
    field.plot(x, wave, ":", color="grey", label="input")
    field.plot(points, values, "kd", markersize=4)
    amplitude.axhline(ideal, color="k", linestyle="--")
    phase.axhline(0, color="k", linestyle="--")
    field.set(ylabel="analysis")
    amplitude.set(ylabel="amplitude modulation")
    phase.set(ylabel="phase modulation (°)", xlabel="x")
    figure.legend(loc="outside lower center", ncols=4)
    figure.suptitle(f"Wavelength {1 / frequency:g}, {passes}-pass Barnes and its response filter")
    return figure


def _plane() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    line = np.linspace(4, 20, 97)
    return observations(25, 2), line, np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1)


def analyses_on_a_plane() -> Figure:
    """Figure 2."""
    points, line, targets = _plane()
    values = np.cos(2 * np.pi * points @ WAVE_2D)
    ideal = np.exp(-KAPPA * np.pi**2 * WAVE_2D @ WAVE_2D) * np.cos(2 * np.pi * targets @ WAVE_2D)
    fields = {name: scheme.analyze(values, targets) for name, scheme in schemes(points).items()}
    titled = {f"{name}: rms error {rms(f - ideal):.3f}": f for name, f in fields.items()}
    print("Figure 2:", "; ".join(titled))
    figure = Figure((8, 7), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    for panel, (title, field) in zip(panels, (titled | {"ideal": ideal}).items(), strict=False):
        shading = panel.contourf(
            line, line, field, np.linspace(-0.5, 0.5, 21), cmap="RdBu_r", extend="both"
        )
        panel.set(title=title, aspect="equal")
    panels[3].plot(points[:, 1], points[:, 0], "k.")
    panels[3].set(title="observations", aspect="equal", xlim=line[[0, -1]], ylim=line[[0, -1]])
    figure.colorbar(shading, ax=panels, shrink=0.6)
    return figure


def modulations_on_a_plane() -> Figure:
    """Figure 3."""
    points, line, targets = _plane()
    figure = Figure((8, 7), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for (above, below), (name, scheme) in zip(panels.T, schemes(points).items(), strict=True):
        response = scheme.response(WAVE_2D, targets)
        size = above.pcolormesh(line, line, abs(response), vmin=0, vmax=0.48, cmap="PuOr_r")
        turn = below.pcolormesh(
            line, line, np.angle(response, deg=True), vmin=-60, vmax=60, cmap="RdBu_r"
        )
        above.set(title=name, aspect="equal")
        below.set(aspect="equal")
    figure.colorbar(size, ax=panels[0], label="amplitude modulation (ideal: 0.24)", extend="max")
    figure.colorbar(turn, ax=panels[1], label="phase modulation (°)", extend="both")
    return figure


def errors_in_a_volume() -> Figure:
    """Figure 4."""
    scatters, errors = np.linspace(0, 1, 6), dict[str, list[float]]()
    targets = np.random.default_rng(0).uniform(4, 11, (300, 3))
    for scatter in scatters:
        points = observations(16, 3, scatter)
        for name, scheme in schemes(points, 0.93).items():
            ideal = scheme.ideal_response(WAVE_3D) * np.cos(2 * np.pi * targets @ WAVE_3D)
            found = scheme.analyze(np.cos(2 * np.pi * points @ WAVE_3D), targets)
            errors.setdefault(name, []).append(rms(found - ideal))
    figure = Figure((6, 4), layout="constrained")
    panel = figure.subplots()
    for name, curve in errors.items():
        panel.plot(scatters, curve, "o-", label=name)
    panel.set(
        xlabel="scatter number (jitter in spacings)", ylabel="rms error", title="A wave in 3-D"
    )
    panel.legend()
    return figure


def at_one_target() -> Figure:
    """Figure 6: the weights at x = 5, and their response by frequency."""
    points, frequencies = observations(11, 1)[:, 0], np.linspace(0, 0.5, 101)
    compared = schemes(points) | {"nonlinear": hc.ResponseFilter(points, KAPPA, nonlinear=True)}
    figure = Figure((7, 8), layout="constrained")
    weights, amplitude, phase = figure.subplots(3)
    for marker, (name, scheme) in zip("s+x", compared.items(), strict=True):
        response = scheme.response(frequencies, 5.0)
        weights.plot(
            points, scheme.weights([5.0]).toarray()[0], marker, fillstyle="none", label=name
        )
        amplitude.plot(frequencies, abs(response))
        phase.plot(frequencies, np.angle(response, deg=True))
    amplitude.plot(frequencies, scheme.ideal_response(frequencies), "k--", label="requested")
    weights.set(xlabel="x", ylabel="weight", title="The analysis at x = 5")
    amplitude.set(xlabel="frequency", ylabel="amplitude modulation")
    phase.set(xlabel="frequency", ylabel="phase modulation (°)")
    weights.legend()
    amplitude.legend()
    return figure


FIGURES: dict[int, Callable[[], Figure]] = {
    1: lambda: along_a_line(1 / 5, KAPPA, passes=1),
    2: analyses_on_a_plane,
    3: modulations_on_a_plane,
    4: errors_in_a_volume,
    5: lambda: along_a_line(1 / 3, 1.44, passes=3),
    6: at_one_target,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    for number, draw in FIGURES.items():
        draw().savefig(folder / f"response_filter_{number}.png", dpi=80)


if __name__ == "__main__":
    main()
