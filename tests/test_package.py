"""The wheel and the manual's code."""

import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from gpugfm.backends import catalog
from gpugfm.cases.case import read_case

ROOT = Path(__file__).parent.parent


def test_the_wheel_runs_on_its_own_with_and_without_a_compiler(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    assert {path.name for path in (tmp_path / "gpugfm" / "_kernels").rglob("*")} == {
        path.name for path in catalog.FOLDER.rglob("*")
    }
    run = [sys.executable, "-m", "gpugfm", "run", "translating-circle", "--cells", "16", "--json"]
    bare = {key: value for key, value in os.environ.items() if key != "CXX"} | {"CUDA_VISIBLE_DEVICES": ""}
    compiled, plain = (
        subprocess.run(run, cwd=tmp_path, env=bare | more, capture_output=True, text=True)
        for more in ({}, {"PATH": ""})
    )
    assert [json.loads(done.stdout)["backend"] for done in (compiled, plain)] == ["cpu", "numpy"]
    assert "no C++ compiler" in plain.stderr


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
