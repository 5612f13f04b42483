"""Draws a frame on the first rank. No other holds the whole field, or imports Matplotlib."""

import os
from typing import Any

from ..parallel.gather import join
from .frame import Frame, component_of


def plot_frame(frame: Frame, component: int, title: str, path: str | os.PathLike[str] | None) -> Any:
    (where, u), comm, whole = frame.pieces["u"], frame.comm, [slice(0, n) for n in frame.grid.shape]
    pieces = frame.pieces | {"u": (where, component_of(u, component))}
    fields = {name: join(comm, piece, whole, everywhere=False) for name, piece in pieces.items() if name != "pressure"}
    with comm.sharing_errors():
        if comm.rank:
            return None
        from .pictures import plot_field

        return plot_field(frame.grid, fields["u"], fields["phi"], title, path, fields.get("velocity"))
