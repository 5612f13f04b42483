"""Fused kernels: a function of one node or item becomes a single launch, in place of a chain of array operations.

The results of reductions and selections wait in the mailbox until one is asked for.
"""

import re
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .base import Backend, Launcher
from .catalog import Variant, generated
from .items import LOWEST, Item, Reduced
from .layout import Array, Layout
from .mailbox import Letter
from .tracing import BlockSymbols, Trace, Value

Function = Callable[..., Any]  # of the block, a node or an item, and its own arguments
MOST_PARTIALS = 4096  # more than this are reduced again on the device
SELECTED_TOGETHER = 64  # as in fused.cuh
_ROW = "const auto row = row_start<D>(b, {});"
_NODE = "const Index at = row.at + k;"


class Recording:
    """One function's kernel, for arguments of one kind."""

    def __init__(
        self, function: Function, mode: str, block: Layout, over_nodes: bool, arguments: tuple[Any, ...]
    ) -> None:
        self.trace = trace = Trace()
        dimension = block.dimension
        if over_nodes:
            along = "node.i[D - 1]" if mode == "map" else "(row.i[D - 1] + k)"
            names = [f"{'node' if mode == 'map' else 'row'}.i[{a}]" for a in range(dimension - 1)] + [along]
            trace.places["at"] = [Value(trace, name, "Index") for name in names]
        given = [trace.read(0, k, argument) for k, argument in enumerate(arguments)]
        result = function(BlockSymbols(trace, dimension, block.axisymmetric), Value(trace, "at", "Index"), *given)
        self.sums, self.maxima = map(len, result) if mode == "reduce" else (0, 0)
        own, body = getattr(self, f"_{mode}")(result, over_nodes)
        used = set(re.findall(r"\b[pn]\d+\b", body))
        self.parameters = [parameter for parameter in trace.parameters if parameter[1] in used]
        declared = [
            f"{'const ' * (name not in trace.written)}{kind}* {name}" if role == "array" else f"{kind} {name}"
            for kind, name, _, role in self.parameters
        ]
        over = "const Node<D>& node" if over_nodes and mode == "map" else "Item item"
        mark, name = "" if over_nodes else "BRANCHY ", function.__name__.strip("_<>") + "_fused"
        head = f"template <int D>\n{mark}KERNEL {name}(const Block& b, {', '.join([over, *own, *declared])})"
        text = f"{head} {{\n{body}\n}}\n"
        home = function.__module__.removeprefix("gpugfm.").replace(".", "/")
        self.variant = Variant(generated(text, home, special="exponential_integral" in text), dimension, ())

    def _map(self, result: None, over_nodes: bool) -> tuple[list[str], str]:
        return [], "\n".join([f"const Index at = {'node' if over_nodes else 'item'}.at;", *self.trace.lines])

    def _reduce(self, result: Reduced, over_nodes: bool) -> tuple[list[str], str]:
        """A maximum has a companion sum, which is NaN if any value is."""
        sums, maxima = ([self.trace.value(value).name for value in part] for part in result)
        steps = [f"s{k} += {value};" for k, value in enumerate(sums)]
        steps += [f"m{k} = max_of<double>({v}, m{k}), q{k} += {v} != {v} ? {v} : 0;" for k, v in enumerate(maxima)]
        added, greatest = (
            [f"s{k}" for k in range(len(sums))] + [f"q{k}" for k in range(len(maxima))],
            [f"m{k}" for k in range(len(maxima))],
        )
        clauses = f"reduction(+ : {', '.join(added)})" + f" reduction(max : {', '.join(greatest)})" * bool(greatest)
        loop = (
            f"EACH_ROW {{ {_ROW.format('r')} EACH_COLUMN({clauses}) {{ {_NODE}"
            if over_nodes
            else "EACH_ENTRY(total) {{"
        )
        outputs = [*added[: len(sums)], *(f"m{k} + q{k}" for k in range(len(maxima)))]
        lines = [f"double {', '.join([f'{name} = 0' for name in added] + [f'{name} = LOWEST' for name in greatest])};"]
        lines += [loop, *self.trace.lines, *steps, "}}"]
        lines += [f"partial[{k} * item.count + item.at] = {output};" for k, output in enumerate(outputs)]
        return ["Index total", "double* partial"], "\n".join(lines)

    def _select(self, result: Item, over_nodes: bool) -> tuple[list[str], str]:
        """It counts each share's chosen items or, told where each share's start, lists them."""
        loop = "for (Index at = item.at * TOGETHER; at < min_of(total, (item.at + 1) * TOGETHER); ++at) {"
        loop = f"for (int k = 0, columns = COLUMNS; k < columns; ++k) {{ {_NODE}" if over_nodes else loop
        body, chosen = "\n".join([loop, *self.trace.lines]), self.trace.value(result).name
        unchosen = "" if over_nodes else "else if (place) place[at] = 0;"
        text = f"""{_ROW.format("item.at") * over_nodes}
int found = 0;
if (!out) {{
{body} found += {chosen}; }}
starts[item.at] = found;
}} else if ({"starts[item.at + 1] > starts[item.at]" if over_nodes else "true"}) {{
{body}
if ({chosen}) {{ if (place) place[at] = starts[item.at] + found; out[starts[item.at] + found++] = at; }} {unchosen} }}
}}"""
        return ["Index total", "int* starts", "Index* out /* optional */", "int* place /* optional */"], text


def _bind(
    block: Any, function: Function, mode: str, count: int | None, arguments: tuple[Any, ...]
) -> tuple[Recording, Callable[..., None]]:
    """The recording, and a function that launches it after the mode's own leading parameters."""
    backend: Backend = block.backend
    known: list[tuple[Recording, Launcher]] = backend.fused.setdefault(
        (function, mode, block.dimension, block.axisymmetric, count is None), []
    )
    for recording, launcher in known:  # noqa: B007
        if found := recording.trace.inputs(arguments):
            break
    else:
        recording = Recording(function, mode, block, count is None, arguments)
        launcher, found = backend.prepare(recording.variant), recording.trace.inputs(arguments)
        known.append((recording, launcher))
    assert found
    values = [
        found[index].shape[-1] if role == "length" else found[index] for _, _, index, role in recording.parameters
    ]

    def launch(*own: Any) -> None:
        task = launcher(block, {"count": own[0] if own else 0, "held": (own, values)}, [*own, *values])
        backend.watch(recording.variant.kernel, task, values)()

    return recording, launch


def _items(block: Any, count: int | None) -> Array:
    return block.nodes() if count is None else np.arange(count)


def for_each(block: Any, function: Function, count: int | None, arguments: tuple[Any, ...]) -> None:
    if not (block.count if count is None else count):
        return
    if block.backend.compiles:
        _bind(block, function, "map", count, arguments)[1](*[] if count is None else [count])
    else:
        with np.errstate(all="ignore"):
            function(block, _items(block, count), *arguments)


class Totals:
    """A reduction over all ranks. Every rank must ask for the same of `sums` and `maxima`."""

    def __init__(self, block: Any, function: Function, count: int | None, arguments: tuple[Any, ...]) -> None:
        self.block, backend, total = block, block.backend, block.count if count is None else count
        if not backend.compiles:
            with np.errstate(all="ignore"):
                parts = function(block, _items(block, count), *arguments)
                sums, maxima = ([np.broadcast_to(value, total).astype(float) for value in part] for part in parts)
                self._letter = Letter(np.array([*map(np.sum, sums), *(one.max(initial=LOWEST) for one in maxima)]))
            self._sums, self._shares = len(sums), 1
            return
        recording, launch = _bind(block, function, "reduce", count, arguments)
        self._sums, rows = recording.sums, recording.sums + recording.maxima
        self._shares = backend.partial_sums(total, over_nodes=count is None)
        if self._shares > MOST_PARTIALS:
            launch(self._shares, total, partial := backend.xp.empty((rows, self._shares)))
            total, self._shares = self._shares, MOST_PARTIALS // 4
            launch = _bind(block, _again, "reduce", total, (list(partial[: self._sums]), list(partial[self._sums :])))[
                1
            ]
        self._letter = backend.mailbox.post(rows * self._shares)
        launch(self._shares, total, self._letter.array)

    def _fetch(self) -> Any:
        return self._letter.read().reshape(-1, self._shares)

    @property
    def local_sums(self) -> Any:
        return self._fetch()[: self._sums].sum(axis=1)

    @cached_property
    def sums(self) -> Any:
        return self.block.comm.allreduce(self.local_sums)

    @cached_property
    def maxima(self) -> Any:
        found = self.block.comm.allreduce(self._fetch()[self._sums :].max(axis=1), "max")
        return np.where(found <= LOWEST, -np.inf, found)


def _again(b: Layout, i: Item, sums: list[Array], maxima: list[Array]) -> Reduced:
    return [row[i] for row in sums], [row[i] for row in maxima]


class Selection:
    """This rank's nodes or items for which a function is true. What it reads must stay until they are listed."""

    def __init__(self, block: Any, function: Function, count: int | None, arguments: tuple[Any, ...]) -> None:
        self.block, self._total, self._over_nodes = block, block.count if count is None else count, count is None
        if not self._total:
            return
        if not block.backend.compiles:
            items = _items(block, count)
            self._letter = Letter(items[function(block, items, *arguments)])
            return
        self._launch = _bind(block, function, "select", count, arguments)[1]
        self._shares = self._total // block.extent[-1] if count is None else -(-count // SELECTED_TOGETHER)
        self._letter = block.backend.mailbox.post(self._shares // 2 + 1)
        self._launch(self._shares, self._total, self._letter.array.view(np.int32), None, None)

    def indices(self, place: Array | None = None) -> Array:
        """In order. `place` gets each one's place in the list. Other nodes keep theirs, and other items get 0."""
        backend = self.block.backend
        if not self._total:
            return backend.xp.empty(0, dtype=np.int64)
        if not backend.compiles:
            if place is not None:
                place[: 0 if self._over_nodes else None] = 0
                place[self._letter.array] = np.arange(len(self._letter.array))
            return self._letter.array
        starts = np.zeros(self._shares + 1, dtype=np.int32)
        np.cumsum(self._letter.read().view(np.int32)[: self._shares], out=starts[1:])
        found = backend.xp.empty(int(starts[-1]), dtype=np.int64)
        if len(found):
            self._launch(self._shares, self._total, backend.asarray(starts), found, place)
        return found
