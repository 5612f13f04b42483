"""Pictures of a field, of a run's history, and of convergence."""

import contextlib
import csv
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import ndimage

from ..errors import GpugfmError, InputError
from ..model import AXES, Grid, has_axis
from ..parallel import SERIAL
from . import files, series
from .folder import FIELDS, HISTORY, claimed
from .frame import component_of

COLOURS, PIXELS, MOST_FRAMES, ARROWS = "viridis", 640, 100, 28


def _range(u: Any) -> tuple[float, float]:
    known = u[~np.isnan(u)]
    return (known.min(), known.max()) if known.size else (0.0, 1.0)


def _sharp(u: Any, phi: Any) -> Any:
    """A plane of u on fine pixels. Each side is interpolated from its own nodes, so a jump stays sharp."""
    counts = [max(n, PIXELS) for n in u.shape]
    lines = [(np.arange(m) + 0.5) / m * (n - 1) for m, n in zip(counts, u.shape, strict=True)]
    places = np.meshgrid(*lines, indexing="ij")
    sides = []
    for others in (phi > 0, phi <= 0):  # a side that was not solved is NaN, and stays blank
        nearest = ndimage.distance_transform_edt(others, return_distances=False, return_indices=True)
        sides.append(ndimage.map_coordinates(u if others.all() else u[tuple(nearest)], places, order=1))
    return np.where(ndimage.map_coordinates(phi, places, order=1) > 0, sides[1], sides[0])


def _mirrored(grid: Grid, velocity: Any, *fields: Any) -> tuple[Any, ...]:
    """A body of revolution's whole section."""
    if not has_axis(grid):
        return grid, velocity, *fields
    whole = Grid((-grid.upper[0], grid.lower[1]), grid.upper, (2 * grid.cells[0], grid.cells[1]))
    if velocity is not None:
        velocity = np.concatenate([velocity[:, :0:-1] * [[[-1]], [[1]]], velocity], axis=1)
    return whole, velocity, *(np.concatenate([field[:0:-1], field]) for field in fields)


def _draw_arrows(panel: Any, lines: list[Any], velocity: Any) -> None:
    gap = max(np.ptp(line) for line in lines) / ARROWS
    steps = [max(1, round(gap / (line[1] - line[0]))) for line in lines]
    some = [slice(len(line) // 2 % step, None, step) for line, step in zip(lines, steps, strict=True)]
    if fastest := np.hypot(*velocity).max():
        style = {"angles": "xy", "scale_units": "xy", "scale": fastest / (1.3 * gap), "color": "white", "alpha": 0.7}
        panel.quiver(lines[0][some[0]], lines[1][some[1]], *(part[tuple(some)].T for part in velocity), **style)


def _shown(u: Any, velocity: Any) -> tuple[Any, str]:
    """The speed takes the place of a u that is zero."""
    return (u, "u") if velocity is None or np.nan_to_num(u).any() else (np.linalg.norm(velocity, axis=0), "speed")


def _draw_plane(
    panel: Any, grid: Grid, velocity: Any, u: Any, phi: Any, norm: Normalize, axes: Sequence[int] = (0, 1)
) -> None:
    edges = [edge for a in axes for edge in (grid.lower[a], grid.upper[a])]
    aspect = "equal" if 1 / 6 < (edges[1] - edges[0]) / (edges[3] - edges[2]) < 6 else "auto"
    panel.imshow(_sharp(u, phi).T, origin="lower", extent=edges, cmap=COLOURS, norm=norm, aspect=aspect)
    if phi.min() < 0 < phi.max():
        panel.contour(*(grid.coordinates()[a].ravel() for a in axes), phi.T, [0], colors="white", linewidths=1)
    if velocity is not None:
        _draw_arrows(panel, [grid.coordinates()[a].ravel() for a in axes], velocity[list(axes)])
    panel.locator_params(axis="x", nbins=int(np.clip(7 * (edges[1] - edges[0]) / (edges[3] - edges[2]), 2, 7)))
    panel.set(xlabel=AXES[axes[0]], ylabel=AXES[axes[1]])


def _draw_surface(panel: Any, grid: Grid, u: Any, phi: Any, norm: Normalize) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection
    from skimage.measure import marching_cubes

    panel.set(xlabel="x", ylabel="y", zlabel="z", title="interface")
    panel.set(**{f"{name}lim": limits for name, *limits in zip(AXES, grid.lower, grid.upper, strict=True)})
    panel.set_box_aspect(np.subtract(grid.upper, grid.lower), zoom=0.85)
    panel.locator_params(nbins=4)
    every = tuple(slice(None, None, max(1, n // 64)) for n in grid.cells)
    if phi[every].min() < 0 < phi[every].max():
        corners, faces, *_ = marching_cubes(phi[every] / np.abs(phi).max(), 0, allow_degenerate=False)
        triangles = corners[faces] * [part.step for part in every]
        centres, inside = triangles.mean(axis=1).T, (phi <= 0) != np.isnan(u[phi <= 0]).all()
        parts = np.where(inside, u, 0.0), inside.astype(float)
        total, share = (ndimage.map_coordinates(field, centres, order=1) for field in parts)
        colours = ScalarMappable(norm, COLOURS).to_rgba(total / (share + 1e-12))
        style = {"facecolors": colours, "shade": True, "linewidth": 0, "antialiased": False}
        panel.add_collection3d(Poly3DCollection(triangles * grid.spacing + grid.lower, **style))


def draw_field(
    figure: Figure,
    grid: Grid,
    u: Any,
    phi: Any,
    title: str,
    velocity: Any = None,
    shown: tuple[str, Sequence[float]] | None = None,
) -> None:
    """In 3D, the slice across each axis that holds the most of the inside, and the surface.

    `shown` fixes the colours' field and range.
    """
    u, label = _shown(u, velocity if not shown or shown[0] == "speed" else None)
    least, most = shown[1] if shown else _range(u)
    norm = Normalize(least, most)
    if grid.dimension == 2:
        figure.set_size_inches(6, 5)
        figure.set_layout_engine("compressed")  # which centres a tall box
        panels = [figure.add_subplot()]
        grid, velocity, u, phi = _mirrored(grid, velocity, u, phi)
        _draw_plane(panels[0], grid, velocity, u, phi, norm)
    else:
        figure.set_size_inches(9, 7.6)
        panels = [figure.add_subplot(2, 2, k) for k in (1, 2, 3)] + [figure.add_subplot(2, 2, 4, projection="3d")]
        for a, panel in zip((2, 1, 0), panels, strict=False):
            others = tuple(c for c in range(3) if c != a)
            counts = (phi <= 0).sum(axis=others)
            fullest = np.flatnonzero(counts == counts.max())
            index = fullest[len(fullest) // 2]
            arrows = None if velocity is None else velocity.take(index, a + 1)
            _draw_plane(panel, grid, arrows, u.take(index, a), phi.take(index, a), norm, others)
            panel.set_title(f"{AXES[a]} = {grid.coordinates()[a].ravel()[index]:.4g}")
        _draw_surface(panels[3], grid, u, phi, norm)
    figure.colorbar(ScalarMappable(norm, COLOURS), ax=panels, label=label, shrink=0.8)
    figure.suptitle("".join(c if c.isprintable() else " " for c in title), parse_math=False)


def _save(figure: Figure, path: str | os.PathLike[str]) -> None:
    kinds = figure.canvas.get_supported_filetypes()
    if Path(path).suffix.lower()[1:] not in kinds:
        raise InputError(f"{str(path)!r}: a picture's name ends in one of {', '.join(kinds)}.")
    with files.writing(Path(path)):
        figure.savefig(path, dpi=110)


def plot_field(
    grid: Grid, u: Any, phi: Any, title: str, path: str | os.PathLike[str] | None, velocity: Any = None
) -> Any:
    if path is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    else:
        figure = Figure(layout="constrained")
    draw_field(figure, grid, u, phi, title, velocity)
    if path is not None:
        _save(figure, path)
    elif figure.canvas.required_interactive_framework:  # a notebook shows the figure by itself
        pyplot.show()
    return figure


def _plot_history(table: Path, path: Path) -> None:
    with open(table, newline="", encoding="utf-8-sig", errors="replace") as file:
        header, *rows = csv.reader(file)
    columns = dict(zip(header, np.array([row for row in rows if len(row) == len(header)], dtype=float).T, strict=True))
    figure = Figure(figsize=(9, 6), layout="constrained")
    groups = {"amount": "amount", "inside volume": "volume_inside", "flux": "flux", "GMRES iterations": "iterations"}
    if "mean_velocity_inside_x" in columns:
        groups = {label: word for label, word in groups.items() if label != "inside volume"} | {
            "mean velocity": "mean_velocity_inside"
        }
    for panel, (label, word) in zip(figure.subplots(2, 2, sharex=True).flat, groups.items(), strict=True):
        names = [name for name in header if word in name]
        for name in names:
            legend = name.replace("_", " ").replace("$", "")
            panel.plot(columns["time"], columns[name], label=legend, marker="." * (len(rows) < 3))
        panel.set(ylabel=label, xlabel="t")
        if len(names) > 1:
            panel.legend(fontsize="x-small")
        else:
            panel.set_ylim(0, 1.1 * columns[names[0]].max() or 1)
    _save(figure, path)


def plot_run(folder: Path, component: int, animate: bool) -> list[Path]:
    """Draws the last frame, the history and an animation into the run's folder."""
    from matplotlib.animation import PillowWriter

    made = [folder / "field.png"]
    series.require_file(folder / FIELDS)
    with contextlib.suppress(GpugfmError), claimed(folder, SERIAL, keep=True, overwrite=False):
        files.recover(folder / FIELDS)  # unless the journal is that of a run that goes on
    with series.reading(folder / FIELDS, mend=False) as root:
        times = root["time"][...]

        def picture(figure: Figure, index: int, shown: tuple[str, Sequence[float]] | None = None) -> Figure:
            grid, u, phi, velocity = series.read_frame(root, index)
            draw_field(figure, grid, component_of(u, component), phi, f"t = {times[index]:.6g}", velocity, shown)
            return figure

        _save(picture(Figure(layout="constrained"), len(times) - 1), made[0])
        if animate and len(times) > 1:
            made.append(folder / "field.gif")
            chosen = np.unique(np.linspace(0, len(times) - 1, MOST_FRAMES).round().astype(int)).tolist()
            by_label: dict[str, list[float]] = {}
            for _, u, _, velocity in (series.read_frame(root, k) for k in chosen):
                field, label = _shown(u[component], velocity)
                by_label.setdefault(label, []).extend(_range(field))
            label = "u" if "u" in by_label else "speed"
            ranges = np.array(by_label[label] + [0.0] * (len(by_label) > 1))
            figure, writer = picture(Figure(layout="constrained"), 0), PillowWriter(fps=8)
            with files.writing(made[-1]), writer.saving(figure, made[-1], dpi=80):
                for index in chosen:
                    figure.clear()
                    picture(figure, index, (label, (ranges.min(), ranges.max())))
                    writer.grab_frame()
    if (folder / HISTORY).exists():
        made.append(folder / "history.png")
        try:
            _plot_history(folder / HISTORY, made[-1])
        except (ValueError, KeyError, IndexError, csv.Error):
            raise InputError(f"{str(folder / HISTORY)!r} is not as gpugfm wrote it, so it is not drawn.") from None
    return made


def plot_convergence(rows: Sequence[dict[str, Any]], cells: Sequence[int], path: Path) -> None:
    figure = Figure(figsize=(5.5, 4.2), layout="constrained")
    panel = figure.add_subplot()
    exact = "error_u" in rows[0]
    rows, cells = (rows, cells) if exact else (rows[1:], cells[1:])
    curves = {"error_u": "u", "error_phi": "phi"} if exact else {"change_u": "u"}
    for key, label in curves.items():
        if all(row.get(key, 0) > 0 for row in rows):
            panel.loglog(cells, [row[key] for row in rows], "o-", label=label)
    guide = [0.5 * (rows[0][next(iter(curves))] or 1e-16) * (cells[0] / n) ** 2 for n in cells]
    panel.loglog(cells, guide, "k:", label="second order")
    panel.set(xlabel="cells", ylabel="largest error" if exact else "largest change from the grid before")
    panel.set_xticks(cells, [str(n) for n in cells])
    panel.set_xticks([], minor=True)
    panel.legend()
    _save(figure, path)


def plot_residuals(rows: Sequence[dict[str, Any]], path: Path) -> None:
    """The last solve of each row, with a colour for each preconditioner and a dash for each grid."""
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    panel = figure.add_subplot()
    kinds, grids = (list(dict.fromkeys(str(row[key]) for row in rows)) for key in ("preconditioner", "cells"))
    for row in rows:
        kind, grid = row["preconditioner"], str(row["cells"])
        style = {"color": f"C{kinds.index(kind)}", "linestyle": ("-", "--", ":", "-.")[grids.index(grid) % 4]}
        panel.semilogy(row["residuals"][-1], label=f"{kind}, {grid} cells", **style)
    panel.axhline(rows[0]["rtol"], color="0.7", linewidth=0.8)
    panel.set(xlabel="iteration", ylabel="residual over the first guess's")
    figure.legend(loc="outside right upper")
    _save(figure, path)
