"""Writes a short report on the GPU of this machine, to the file named. With no GPU it fails and says why."""

import sys
from pathlib import Path

import numpy as np
from probe import probe, triad_passes

import gpugfm as gfm
from gpugfm.cases.case import load_case
from gpugfm.doctor import describe_device


def report():
    lines = ["# gpugfm on this GPU", "", *(f"- {key}: {value}" for key, value in describe_device().items())]
    lines += ["", "| Example, 40 cells | Error on cuda | Largest difference from cpu |", "|---|---|---|"]
    for name in ("translating-circle", "nonlinear-rotation", "nonlinear-sphere"):
        case = load_case(name, 40)
        device, host = (
            gfm.solve(case.problem, case.until, **case.options | {"backend": backend}) for backend in ("cuda", "cpu")
        )
        lines.append(f"| {name} | {case.exact.errors(device)['error_u']:.2e} | {np.abs(device.u - host.u).max():.1e} |")
    lines += [
        "",
        "| nonlinear-sphere | ns per node and step | Triad passes | Share of triad bandwidth |",
        "|---|---|---|---|",
    ]
    for cells in (96, 192):
        figures = probe(cells, "cuda", ratios=[triad_passes])[1]
        passes = np.median(figures["triad_passes"])
        share = sum(size for _, size in figures["stages"].values()) / 24 / passes
        lines.append(f"| {cells}^3 | {1e9 * figures['seconds_per_node']:.1f} | {passes:.0f} | {share:.0%} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    try:
        text = report()
    except gfm.BackendError as error:
        sys.exit(str(error))
    Path(sys.argv[1]).write_text(text)
    print(text)
