"""The command line and the examples."""

import json
import re
import subprocess
import sys
from pathlib import Path

import PIL.Image
import pytest

from gpugfm.cases.examples import examples


def test_converge_reports_errors_and_orders(command):
    status, output, _ = command(
        "converge", "translating-circle", "--cells", 20, 40, "--scheme", "sl-gfm", "--json", "--plot", "orders.png"
    )
    coarse, fine = json.loads(output)
    assert status == 0 and {
        "cells",
        "time",
        "steps",
        "backend",
        "scheme",
        "iterations_mean",
        "seconds",
        "amount",
        "error_phi",
    } <= set(fine)
    assert (coarse["cells"], fine["steps"], fine["time"]) == (20, 25, 1) and 1.5 < fine["order_u"] < 2.5
    assert PIL.Image.open("orders.png").width > 300


def test_a_printed_example_runs_and_reports(command):
    assert set(examples()) <= set(command("examples")[1].split())
    Path("mine.toml").write_text(command("examples", "composite")[1])
    assert float(re.search(r"conductivity +(\S+)", command("run", "mine.toml")[1])[1]) == pytest.approx(
        1.652036, rel=1e-4
    )
    status, _, error = command("run", "compsite")
    assert status == 2 and "Did you mean 'composite'" in error


@pytest.mark.parametrize(
    ("name", "until"),
    [pytest.param("circulating-drop", 0.2, marks=pytest.mark.slow), ("melting-ice", 20), ("dendrite", 100)],
)
def test_the_examples_run_and_plot(name, until, command):
    status, output, _ = command(
        "run", name, "--cells", 12 if "drop" in name else 32, "--until", until, "--out", "out", "--json"
    )
    summary = json.loads(output)
    assert status == 0
    if name == "circulating-drop":
        assert summary["sherwood"] > 2 and 0.5 < summary["mean_inside"] < 1
    else:
        assert (summary["volume_inside"] > 800) if name == "dendrite" else (0.2 < summary["kilograms_per_metre"] < 0.36)
    for picture in command("plot", "out")[1].split():
        assert len(PIL.Image.open(picture).convert("RGB").getcolors(10**6)) > 50
    assert PIL.Image.open("out/field.gif").n_frames == 2


def test_the_doctor_tests_each_backend(command):
    status, output, _ = command("doctor", "--json")
    backends = json.loads(output)["backends"]
    assert status == 0 and backends["cpu"]["passed"] and backends["numpy"]["passed"]
    assert backends["cuda"]["passed"] or "cannot run" in backends["cuda"]["reason"]


def test_help_needs_no_numpy():
    script = "import sys, atexit; atexit.register(lambda: print('numpy' in sys.modules)); "
    script += "from gpugfm.cli import main; main(['--help'])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("False\n")


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_summary_names_its_backend_briefly_and_idle_options_are_reported(command):
    Path("mine.toml").write_text(command("examples", "composite")[1] + "[output]\nevery = 1")
    status, output, error = command("run", "mine.toml", "--cells", 16, "--conserve")
    assert status == 0 and len(re.search(r"backend +(.*)", output)[1].split()) < 8
    assert [line.split(": ")[:2] for line in error.splitlines()] == [
        ["Warning", "output.every"],
        ["Warning", "conserve"],
    ]


def test_bench_checks_the_backend_and_accounts_for_the_step(command, monkeypatch):
    monkeypatch.setattr("gpugfm.benchmark.TRIAD_CELLS", 40)
    status, printed, _ = command("bench", "--backend", "cpu", "--cells", 16, "--steps", 1, "--json")
    found = json.loads(printed)
    assert status == 0 and found["difference_from_numpy"] < 1e-7 and len(found["stages"]) == 6
    assert all(stage["seconds"] > 0 for stage in found["stages"].values())
    assert found["triad_passes"] * 24 * 17**3 / found["bandwidth_gb_per_s"] / 1e9 == pytest.approx(
        found["step_seconds"]
    )
    monkeypatch.setattr("gpugfm.benchmark.AGREEMENT", 0)
    assert command("bench", "--backend", "cpu", "--cells", 16, "--steps", 1)[0] == 1


@pytest.mark.filterwarnings("always:report")
def test_figures_keep_their_names_and_a_clash_is_reported(command):
    names = "Sh = 7\nNu = 1\nnu = 2\nAmount = 3\ninterface_flux = 42\nsteps = 5\n"
    grid = "grid = { lower = [0, 0], upper = [1, 1], cells = 8 }\nrun = { steady = true }"
    with open("case.toml", "w") as file:
        file.write(f'level_set = "x - 0.3"\n{grid}\n[report]\n{names}')
    _, out, error = command("run", "case.toml", "--json")
    wanted = {"Sh": 7, "sh": 7, "Nu": 1, "nu": 2, "Amount": 3, "amount": 0, "interface_flux": 42, "report_steps": 5}
    assert json.loads(out).items() >= (wanted | {"steps": 0}).items()
    assert all(f"report.{name}:" in error for name in ("Amount", "interface_flux", "steps")) and "Sh" not in error
    assert "\nsh " not in command("run", "case.toml")[1]
