"""Reads surface meshes with trimesh."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .grid import Floats
from .text import decode


def _clean(data: bytes, kind: str) -> bytes:
    """The file as trimesh expects it. Refuses the truncated files that trimesh would read in part."""
    if kind == "stl" and len(data) >= 84 and len(data) == 84 + 50 * int.from_bytes(data[80:84], "little"):
        return data
    if kind == "ply" and re.search(rb"format\s+binary", data[:1000]):
        return data
    text = re.sub(r"[^\n -~]", " ", decode(data)).strip() + "\n"
    if kind == "stl":
        text = text.lower()
        if not text.startswith("solid") or "endsolid" not in text.rpartition("endfacet")[2]:
            raise ValueError("it is neither a whole binary STL nor an ASCII one that ends in endsolid")
    if kind == "ply":
        header, _, body = text.partition("end_header")
        declared = sum(int(count) for count in re.findall(r"^element +\S+ +(\d+)", header, re.MULTILINE))
        lines = [line for line in body.splitlines() if line.strip()]
        if len(lines) < declared:
            raise ValueError(f"its header declares {declared} elements, but it holds {len(lines)}")
        text = "\n".join([*filter(str.strip, header.splitlines()), "end_header", *lines, ""])
    if kind == "obj":
        text = re.sub(r"^ +| *#.*", "", text, flags=re.MULTILINE)
        if any(len(line.split()) < 4 for line in re.findall(r"^[vf](?: .*)?$", text, re.MULTILINE)):
            raise ValueError("a vertex or a face has fewer than three entries")
    if re.search(r"^ *(v|vertex) .*\d,\d", text, re.MULTILINE):
        raise ValueError("its numbers have decimal commas; write them with points")
    return text.encode("ascii")


def read_mesh(trimesh: Any, path: Path) -> tuple[Floats, NDArray[np.int64]]:
    kind = path.suffix.lower()[1:]
    stream = io.BytesIO(_clean(path.read_bytes(), kind))
    loaded = trimesh.load_mesh(stream, file_type=kind, process=False, skip_materials=True)
    if len(loaded.faces) < 4 or not np.isfinite(loaded.vertices).all():
        raise ValueError("it has fewer than four triangles, or vertices that are not finite")
    # Join equal vertices exactly: trimesh's own tolerance is absolute, so it depends on the units.
    vertices, joined = np.unique(np.asarray(loaded.vertices, dtype=np.float64) + 0.0, axis=0, return_inverse=True)
    mesh = trimesh.Trimesh(vertices, joined.ravel()[loaded.faces], process=False)
    if not mesh.is_winding_consistent:
        trimesh.repair.fix_winding(mesh)
    return vertices, np.array(mesh.faces, dtype=np.int64)
