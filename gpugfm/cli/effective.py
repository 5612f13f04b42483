import json
import time
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError, brief
from . import options
from .terminal import backend_in_brief, progress_bar, say, show, table


def _numbers(key: str, text: str | None, count: int | None = None) -> list[float] | None:
    if text is None:
        return None
    try:
        numbers = [float(word) for word in text.replace("x", ",").split(",")]
    except ValueError:
        raise InputError(f"{key}: expected numbers with commas between them, got {brief(text)}.") from None
    if count and len(numbers) != count:
        raise InputError(f"{key}: expected {count} numbers, one per axis of the image, got {brief(text)}.")
    return numbers


def _image(file: Path, threshold: float | None, label: list[float] | None, smooth: bool, shape: Any, dtype: Any) -> Any:
    """With neither a threshold nor a label, an image of two values has the greater inside."""
    from ..model.images import describe_values, image_values
    from ..model.shapes import Image

    values = image_values(file, shape, dtype)
    if threshold is None and not label:
        least, most = values.min(), values.max()
        if ((values != least) & (values != most)).any() or least == most:
            raise InputError(f"Give --threshold or --label, to say what is inside. {describe_values(values)}")
        threshold = (float(least) + float(most)) / 2
    return Image(values, threshold, label=label or None, smooth=smooth)


def effective(
    file: Annotated[Path, typer.Argument(help="A picture, a TIFF stack, a folder of slices, .npy, or raw bytes.")],
    inside: Annotated[float, typer.Option(help="The conductivity of the voxels that are inside.")],
    outside: Annotated[float, typer.Option(help="That of the others. 0 is an insulator.")],
    threshold: Annotated[float | None, typer.Option(help="Values above this are inside.")] = None,
    label: Annotated[list[float] | None, typer.Option(help="This value is inside. It may be repeated.")] = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Smooth the voxels' steps into a surface.")] = False,
    axis: Annotated[str, typer.Option(help="x, y, z, or all for the tensor.")] = "x",
    periodic: Annotated[bool, typer.Option("--periodic", help="Repeat the sample, in place of walls.")] = False,
    resistance: Annotated[float, typer.Option(help="The contact resistance between the phases.")] = 0,
    voxel: Annotated[str | None, typer.Option(help="A voxel's size along each axis, such as 1,1,4.")] = None,
    shape: Annotated[
        str | None, typer.Option(help="A raw file's voxels, such as 80,80,60; the last is fastest.")
    ] = None,
    dtype: Annotated[str | None, typer.Option(help="A raw file's type, such as uint16.")] = None,
    backend: options.Backend = None,
    out: Annotated[Path | None, typer.Option(help="A folder for the field.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier run in --out.")] = False,
    plot: options.Picture = None,
    as_json: options.Json = False,
) -> None:
    """Find the effective conductivity and the tortuosity of an image."""
    import numpy as np

    from ..effective import Sample
    from ..io.folder import require_free
    from ..model import Grid, positive
    from ..model.shapes import voxels_of
    from ..parallel import world

    with world().sharing_errors():
        if out and not overwrite:
            require_free(out, "pass --overwrite")
    image = _image(file, threshold, label, smooth, _numbers("--shape", shape), dtype)
    counts, grid = voxels_of(image).shape, None
    if sizes := _numbers("--voxel", voxel, len(counts)):
        lengths = [positive("--voxel", size) * n for size, n in zip(sizes, counts, strict=True)]
        grid = Grid([0] * len(counts), lengths, [max(n, 2) for n in counts])
    sample = Sample(grid, image, (inside, outside), resistance, periodic, backend or "auto")
    began = time.perf_counter() - sample.backend.compile_seconds
    with progress_bar("solving") as progress, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        conductivity = sample.conductivity(None if axis.lower() == "all" else axis.lower(), progress)
    fraction = sample.volume_fraction()
    # Over the conductivity of the same materials in straight columns.
    tortuosity = [
        (fraction * inside + (1 - fraction) * outside) / k if k else None
        for k in np.diag(np.atleast_2d(conductivity)).tolist()
    ]
    summary: dict[str, Any] = {"voxels": list(counts), "axis": axis.lower(), "volume_fraction": fraction}
    summary |= {
        "conductivity": np.asarray(conductivity).tolist(),
        "tortuosity": tortuosity if len(tortuosity) > 1 else tortuosity[0],
    }
    summary |= {"iterations": sum(problem.iterations for problem in sample.solved)}
    summary |= {"seconds": time.perf_counter() - sample.backend.compile_seconds - began}
    summary |= {"backend": sample.backend.name, "backend_reason": sample.backend_reason}
    findings = [str(one.message) for one in said]
    for finding in findings:
        say(f"Warning: {finding}", error=True)
    say(json.dumps(summary | ({"warnings": findings} if findings else {}))) if as_json else _print(summary)
    if out or plot:
        _save(sample.frame(), out, overwrite, plot, json.dumps(summary))


def _print(summary: dict[str, Any]) -> None:
    rows = []
    for name, value in (summary | {"backend": backend_in_brief(summary)}).items():
        lines = value if name == "conductivity" and isinstance(value, list) else [value] * (name != "backend_reason")
        rows += [[name * (k == 0), show(line).replace("None", "infinite")] for k, line in enumerate(lines)]
    table(rows)


def _save(frame: Any, out: Path | None, overwrite: bool, picture: Path | None, summary: str) -> None:
    from ..io import series
    from ..io.display import plot_frame
    from ..io.folder import FIELDS, claimed

    if out:
        with claimed(out, frame.comm, False, overwrite):
            series.append(out / FIELDS, frame, summary, new=True)
    if picture:
        plot_frame(frame, 0, "u under a unit difference", picture)
        say(f"Saved {picture}", error=True)
