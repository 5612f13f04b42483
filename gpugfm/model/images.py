"""Reads pictures, stacks, folders of slices and raw bytes. Each reader gives an array [x, y] or [x, y, z]."""

import logging
import math
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, brief
from .checks import whole
from .files import damaged, library, readable

TIFFS = (".tif", ".tiff")
PICTURES = (".png", *TIFFS, ".bmp", ".jpg", ".jpeg")


def image_values(source: Any, shape: Any = None, dtype: Any = None) -> NDArray[Any]:
    is_raw = shape is not None or dtype is not None
    if isinstance(source, str | os.PathLike):
        if is_raw and Path(source).suffix.lower() in (*PICTURES, ".npy"):
            raise InputError(f"level_set: shape and dtype describe a raw file, but {str(source)!r} has its own.")
        values = _read_raw(Path(source), shape, dtype) if is_raw else _read_image(Path(source))
    elif is_raw:
        raise InputError("level_set: shape and dtype describe a raw file, but an array has its own.")
    else:
        try:
            values = np.asarray(source)
        except (TypeError, ValueError):
            raise InputError(f"level_set: expected a file's path or a NumPy array, got {brief(source)}.") from None
    if values.dtype.kind not in "biuf" or values.ndim not in (2, 3) or values.size == 0:
        raise InputError(f"level_set: an image has 2 or 3 axes of numbers, not {values.shape} of {values.dtype}.")
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError("level_set: the image holds values that are not finite.")
    return values


def describe_values(values: NDArray[Any]) -> str:
    found = np.unique(values).astype(float)
    listed = f": {', '.join(f'{value:g}' for value in found)}" * (2 < len(found) <= 12)
    return f"Its values range from {found[0]:g} to {found[-1]:g}{listed}."


def _read_image(path: Path) -> NDArray[Any]:
    if path.is_dir():
        return _as_seen(_read_folder(path))
    advice = " For raw bytes, give their shape and dtype."
    file = readable(path, (*PICTURES, ".npy"), advice)
    return _read_file(file) if file.suffix.lower() == ".npy" else _as_seen(_read_file(file))


def _read_raw(path: Path, shape: Any, dtype: Any) -> NDArray[Any]:
    if not isinstance(shape, list | tuple) or len(shape) not in (2, 3):
        raise InputError(f"level_set.shape: a raw file needs its 2 or 3 counts of voxels, got {brief(shape)}.")
    counts, size = [whole("level_set.shape", n, 1) for n in shape], readable(path).stat().st_size
    try:
        kind = np.dtype(np.uint8 if dtype is None else dtype)
    except (TypeError, ValueError, SyntaxError):
        kind = np.dtype(object)
    if kind.kind not in "biuf":
        raise InputError(f'level_set.dtype: expected a type of numbers, such as "uint8" or ">u2", got {brief(dtype)}.')
    if size != (needed := math.prod(counts) * kind.itemsize):
        raise InputError(
            f"level_set: {str(path)!r} has {size} bytes, but {' x '.join(map(str, counts))} voxels of {kind} "
            f"take {needed}. Check shape and dtype; the file may also be truncated, or have a header."
        )
    return np.fromfile(path, kind).reshape(counts)


def _as_seen(pages: NDArray[Any]) -> NDArray[Any]:
    return np.flip(pages, axis=-2).T if pages.ndim > 1 else pages


def _read_folder(folder: Path) -> NDArray[Any]:
    """In natural order, so that slice10 follows slice9."""

    def natural(file: Path) -> list[Any]:
        return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", file.stem.lower()))]

    found = (file for file in folder.iterdir() if file.suffix.lower() in PICTURES and file.name[0] != ".")
    files = sorted(found, key=natural)
    if not files:
        raise InputError(f"level_set: the folder {str(folder)!r} holds no slices: {', '.join(PICTURES)}.")
    slices = [_read_file(readable(file)) for file in files]
    for file, pixels in zip(files, slices, strict=True):
        if pixels.ndim != 2 or (pixels.shape, pixels.dtype) != (slices[0].shape, slices[0].dtype):
            raise InputError(
                f"level_set: the slices in {str(folder)!r} must be single pages of one size and type, but "
                f"{files[0].name!r} has {slices[0].shape} of {slices[0].dtype} and {file.name!r} has {pixels.shape} "
                f"of {pixels.dtype}."
            )
    keys = [natural(file) for file in files]
    numbers = [[key[k] for key in keys] for k in range(1, len(keys[0]), 2)] if len(set(map(len, keys))) == 1 else []
    counters = [column for column in numbers if len(set(column)) > 1]
    names = {tuple(key[::2]) for key in keys}
    if len(files) > 1 and (
        len(names) > 1 or len(counters) != 1 or len(set(np.diff(counters[0]))) > 1 or len(set(counters[0])) < len(files)
    ):
        warnings.warn(
            f"level_set: the slices in {str(folder)!r} are not numbered evenly, so one may be missing or not belong. "
            f"They were stacked from {files[0].name!r} to {files[-1].name!r}.",
            stacklevel=5,
        )
    return np.stack(slices)


def _read_file(file: Path) -> NDArray[Any]:
    suffix = file.suffix.lower()
    try:
        if suffix == ".npy":
            return np.asarray(np.load(file, allow_pickle=False))
        return _read_tiff(file) if suffix in TIFFS else _read_pages(file)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the readers fail in many ways on a damaged file
        raise damaged(file, error) from None


def _grey(pixels: NDArray[Any]) -> NDArray[Any]:
    """The mean of red, green and blue, along the last axis. Opacity is ignored."""
    return np.asarray(pixels[..., :3].mean(axis=-1) if pixels.shape[-1] >= 3 else pixels[..., 0])


def _read_pages(file: Path) -> NDArray[Any]:
    """With Pillow. A palette picture gives its indices."""
    pages = []
    with library("PIL.Image").open(file) as picture:
        is_tiff = picture.format == "TIFF"
        for page in range(picture.n_frames if is_tiff else 1):
            picture.seek(page)
            pixels = np.asarray(picture.convert("L") if picture.mode == "1" and not is_tiff else picture)
            pages.append(_grey(pixels) if pixels.ndim == 3 else pixels)
    return pages[0] if len(pages) == 1 else np.stack(pages)


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def _read_tiff(file: Path) -> NDArray[Any]:
    # On a truncated stack tifffile only logs, and returns the pages that it found.
    complaints, log = _Complaints(), logging.getLogger("tifffile")
    log.addHandler(complaints)
    try:
        with library("tifffile").TiffFile(file) as tiff:
            try:
                parts = [(series.asarray(), series.axes) for series in tiff.series]
            except (ValueError, KeyError, ImportError) as error:
                if "imagecodecs" not in str(error):
                    raise
                parts = [(_read_pages(file), "")]  # Pillow has the codecs that tifffile would need that for, as LZW
    finally:
        log.removeHandler(complaints)
    for message in complaints.messages:
        if any(word in message for word in ("invalid", "corrupt", "failed", "missing", "does not match")):
            raise ValueError(message)
    pages = [_grey(np.moveaxis(p, axes.index("S"), -1)) if "S" in axes else p for p, axes in parts]
    return np.asarray(pages[0] if len(pages) == 1 else np.stack(pages))
