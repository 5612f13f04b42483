"""The command line, the examples, the wheel and the manual's code."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import PIL.Image
import pytest

from gpugfm.backends import catalog, cpu, select
from gpugfm.cases.case import read_case
from gpugfm.cases.examples import examples

ROOT = Path(__file__).parent.parent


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


def test_the_wheel_runs_on_its_own_with_and_without_a_compiler(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    assert {path.name for path in (tmp_path / "gpugfm" / "_kernels").iterdir()} == {
        path.name for path in catalog.FOLDER.iterdir()
    }
    run = [sys.executable, "-m", "gpugfm", "run", "translating-circle", "--cells", "16", "--json"]
    bare = {key: value for key, value in os.environ.items() if key != "CXX"} | {"CUDA_VISIBLE_DEVICES": ""}
    compiled, plain = (
        subprocess.run(run, cwd=tmp_path, env=bare | more, capture_output=True, text=True)
        for more in ({}, {"PATH": ""})
    )
    assert [json.loads(done.stdout)["backend"] for done in (compiled, plain)] == ["cpu", "numpy"]
    assert "no C++ compiler" in plain.stderr


def test_the_kernel_cache_survives_a_crowd_and_a_truncated_file(tmp_path):
    script = "from gpugfm.backends import cpu; "
    script += "print(cpu.build(cpu.find_compiler(), 'extern \"C\" int f() { return 7; }').f())"
    environment = os.environ | {"GPUGFM_CACHE": str(tmp_path)}
    for _ in range(2):
        crowd = [
            subprocess.Popen([sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE) for _ in range(3)
        ]
        assert [one.communicate()[0] for one in crowd] == [b"7\n"] * 3
        for library in tmp_path.iterdir():
            library.write_bytes(library.read_bytes()[:5000])


@pytest.mark.skipif(not shutil.which("g++"), reason="reads GCC's report")
@pytest.mark.parametrize(
    "name",
    [
        "uniform_stencil",
        "face_stencil",
        "restrict_residual",
        "prolong",
        "spread",
        "right_side",
        "conclude",
        "add_scaled",
    ],
)
def test_the_hot_loops_vectorise(name):
    variant = next(variant for variant in catalog.variants(3) if variant.kernel.name == name)
    source, compiler = cpu.program(variant), select("cpu")[0].command_for(variant)
    done = subprocess.run(
        [*compiler, "-fopt-info-vec", "-x", "c++", "-", "-o", os.devnull], input=source, capture_output=True, text=True
    )
    line = source[: source.index("INDEPENDENT for")].count("\n") + 1
    assert re.search(rf":{line}:\d+: optimized: loop vectorized", done.stderr)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_the_manuals_code_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for language, code, printed in re.findall(r"```(python|toml)\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL):
        if language == "toml":
            read_case(code)
        else:
            exec(code, names)
            assert capsys.readouterr().out == printed or not printed
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
