"""Warnings that the grid is too coarse."""

import json
import subprocess
import sys
import warnings

import pytest

import gpugfm as gfm
from gpugfm.cases.case import load_case


def findings(problem, *times, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        simulation = gfm.Simulation(problem, **options)
        for time in times:
            simulation.run(time)
    return [str(one.message) for one in caught]


def drop(mu, velocity=(1, 0.5), level_set="hypot(x, y) - 0.4", initial=1):
    grid = gfm.Grid((-1, -1), (1, 1), 32)
    return gfm.Problem(grid, level_set, gfm.Phase(mu=mu, initial=initial), gfm.Phase(mu=mu), velocity)


def test_a_thin_layer_is_reported_once_and_a_thick_one_never():
    (finding,) = findings(drop(1e-4), 0.1, 0.2)
    assert "thinner than a cell" in finding and "more cells" in finding
    assert findings(drop(0.1), 0.2) == []


def test_lost_volume_is_reported_unless_the_flow_takes_it():
    (finding,) = findings(drop(0.1, ("-y", "x"), "max(abs(x), abs(y - 0.013)) - 0.08", initial=0), 3.0)
    assert "inside phase has lost" in finding
    assert findings(drop(0.1, ("-x", "-y"), initial=0), 0.3) == findings(drop(0.1, initial=0), 1.5) == []


@pytest.mark.parametrize("mu", ["1e-6", None])
def test_the_summary_has_the_findings_and_the_drop_example_has_none(mu, tmp_path):
    text = load_case("drop").text
    lines = [f"mu = {mu}" if mu and line.startswith("mu =") else line for line in text.splitlines()]
    (tmp_path / "case.toml").write_text("\n".join(lines))
    command = [sys.executable, "-m", "gpugfm", "run", tmp_path / "case.toml", "--backend", "cpu", "--json"]
    summary = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert ("warnings" in summary) == bool(mu)


@pytest.mark.parametrize("partition", [1, 50])
def test_a_thin_layer_is_reported_however_little_the_outside_holds(partition):
    phases, law = (gfm.Phase(mu=1, initial=1), gfm.Phase(mu=1e-3)), gfm.Jump(partition=partition)
    with pytest.warns(UserWarning, match="layer of u outside the interface is thinner than a cell"):
        gfm.solve(
            gfm.Problem(gfm.Grid((-1, -1), (1, 1), 32), "hypot(x, y) - 0.5", *phases, interface=law), 0.5, dt=0.25
        )
