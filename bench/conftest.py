"""Collects the benchmarks' figures, and prints them as one table."""

import pytest

ROWS = []


@pytest.fixture
def row(benchmark):
    def add(measure, value, target=""):
        benchmark.extra_info[measure] = value
        ROWS.append(f"| {measure} | {value} | {target} |")

    return add


@pytest.fixture
def once(benchmark):
    return lambda function, *arguments: benchmark.pedantic(function, arguments, rounds=1)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line("\n".join(["", "| Measure | Measured | Target |", "|---|---|---|", *ROWS]))
