"""Reads pictures, and turns their pixels into a level set."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .grid import Floats, Grid


def _grey(pixels: NDArray[Any]) -> NDArray[Any]:
    """The mean of red, green and blue, along the last axis. Opacity is ignored."""
    return np.asarray(pixels[..., :3].mean(axis=-1) if pixels.shape[-1] >= 3 else pixels[..., 0])


def read_png(pillow: Any, path: Path) -> NDArray[Any]:
    with pillow.open(path) as picture:
        if picture.mode in ("P", "1"):
            picture = picture.convert("RGB")
        pixels = np.asarray(picture)
    return _grey(pixels) if pixels.ndim == 3 else pixels


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def read_tiff(tifffile: Any, path: Path) -> NDArray[Any]:
    # On a truncated stack tifffile only logs, and returns the pages that it found.
    complaints, log = _Complaints(), logging.getLogger("tifffile")
    log.addHandler(complaints)
    try:
        with tifffile.TiffFile(path) as file:
            parts = [(series.asarray(), series.axes) for series in file.series]
    finally:
        log.removeHandler(complaints)
    for message in complaints.messages:
        if any(word in message for word in ("invalid", "corrupt", "failed", "missing", "does not match")):
            raise ValueError(message)
    pages = [_grey(np.moveaxis(p, axes.index("S"), -1)) if "S" in axes else p for p, axes in parts]
    return np.asarray(pages[0] if len(pages) == 1 else np.stack(pages))


def image_distance(inside: NDArray[np.bool_], grid: Grid, lines: Sequence[Floats], periodic: Sequence[bool]) -> Floats:
    from scipy import ndimage

    extent = np.subtract(grid.upper, grid.lower)
    if inside.all() or not inside.any():
        return np.full([len(line) for line in lines], float(extent.max()) * (-1 if inside.any() else 1))
    pixel, margin = extent / inside.shape, 8
    for a, wraps in enumerate(periodic):
        widths = [(margin, margin) if c == a else (0, 0) for c in range(inside.ndim)]
        inside = np.pad(inside, widths, mode="wrap") if wraps else np.pad(inside, widths, mode="symmetric")
    # The transform measures between pixel centres, and the surface lies half a pixel short of those.
    to_other = ndimage.distance_transform_edt(inside, pixel) + ndimage.distance_transform_edt(~inside, pixel)
    stepped = np.where(inside, -1, 1) * (to_other - pixel.min() / 2)
    # The staircase overstates a sphere's area by 9%, so smooth it over a pixel. One Gaussian would
    # shrink a curved surface; adding back its smoothed residual cancels that to leading order.
    once = ndimage.gaussian_filter(stepped, 1.0, mode="nearest")
    smooth = 2 * once - ndimage.gaussian_filter(once, 1.0, mode="nearest")
    # No pixel's centre changes side, so features one pixel thick survive.
    smooth = np.sign(stepped) * np.maximum(np.sign(stepped) * smooth, 0.02 * pixel.min())
    places = [(line - grid.lower[a]) / pixel[a] - 0.5 + margin for a, line in enumerate(lines)]
    return np.asarray(ndimage.map_coordinates(smooth, np.meshgrid(*places, indexing="ij"), order=1, mode="nearest"))
