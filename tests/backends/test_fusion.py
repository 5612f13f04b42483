"""Fused kernels against the functions that they were written from."""

from typing import NamedTuple

import numpy as np
import pytest
import scenarios
from scenarios import block_on

import gpugfm as gfm
from gpugfm.backends import fusion, select
from gpugfm.backends.items import at, position, put
from gpugfm.backends.offline import compile_all


class Line(NamedTuple):
    slope: object
    negated: bool

    def of(self, x, i):
        return (-1 if self.negated else 1) * at(self.slope, i) * x


def _apply(b, i, line, table, out):
    put(out, (1, i), line.of(table[0, i] + table[i % 2, i // 2], i), i % 3 == 0)


def _totals(b, node, field):
    return [field[node], position(b, node)[-1]], [field[node]]


def _positive(b, node, field):
    return field[node] > 0


@pytest.fixture(params=["numpy", "cpu", "cuda"])
def block(request):
    if request.param == "cuda":
        pytest.importorskip("cupy")
        request.getfixturevalue("cuda")
    return block_on(request.param, gfm.Grid((0, 0, 0), (1, 1, 1), (9, 14, 11)))


def test_a_kernel_is_written_anew_for_other_kinds_of_argument(block):
    table, i, backend = np.random.default_rng(0).random((2, 50)), np.arange(50), block.backend
    for slope, negated in ((2.0, False), (3.0, False), (3.0, True), (table[1], True)):
        out, line = block.xp.zeros((2, 50)), Line(backend.asarray(slope) if np.ndim(slope) else slope, negated)
        block.each(_apply, 50, line, backend.asarray(table), out)
        expected = (1 - 2 * negated) * slope * (table[0] + table[i % 2, i // 2]) * (i % 3 == 0)
        np.testing.assert_allclose(backend.to_host(out), [0 * i, expected], rtol=1e-15)


@pytest.mark.parametrize("most_partials", [4096, 8])
def test_reductions_and_selections_cover_just_the_nodes(block, most_partials, monkeypatch):
    monkeypatch.setattr(fusion, "MOST_PARTIALS", most_partials)
    values = np.random.default_rng(0).normal(size=block.size)
    own, field, place = block.view(values), block.backend.asarray(values), block.zeros(dtype=np.int32)
    totals, chosen = block.reduce(_totals, None, field), block.select(_positive, None, field)
    np.testing.assert_allclose([*totals.sums, *totals.maxima], [own.sum(), 6.5 * own.size, own.max()], rtol=1e-12)
    nodes, every = block.backend.to_host(chosen.indices(place)), block.backend.to_host(block.nodes())
    assert np.array_equal(nodes, every[values[every] > 0])
    assert np.array_equal(block.backend.to_host(place)[nodes], np.arange(len(nodes)))
    field[int(every[77])] = np.nan
    assert np.isnan(block.range_of(field)).all() and block.extremes(field[:0]) == (np.inf, -np.inf)


def test_a_branch_on_a_number_is_refused():
    with pytest.raises(TypeError, match="cannot branch"):
        block_on("cpu").each(lambda b, i, x: x[i] if x[i] > 0 else 0, 3, np.zeros(3))


@pytest.mark.parametrize("dimension", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_they_all_compile_for_a_gpu(dimension):
    pytest.importorskip("cupy")
    for name in ("coupled", "sharp", "melting", "one-sided"):
        result = scenarios.run(name, dimension, "cpu", conserve=True)
        result.interface_flux(), result.wall_flux("all")
    variants = [one.variant for known in select("cpu")[0].fused.values() for one, _ in known]
    by_name = {variant.kernel.name: variant for variant in variants if variant.dimension == dimension}
    compiled = compile_all(by_name.values(), ["sm_80"])
    assert len(compiled) > 40 and not any(one.spill_bytes for one in compiled if one.variant.kernel.over_nodes)
