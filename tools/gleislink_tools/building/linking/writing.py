"""Writes each chunk out as a module's text."""

import ast
import builtins
import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from gleislink_tools.building.folding import nodes_in, source_text
from gleislink_tools.building.linking.chunks import RUNTIME, Chunk, Plan
from gleislink_tools.building.linking.naming import short_names
from gleislink_tools.building.linking.program import MAIN, Entry, Program, Symbol, Unit
from gleislink_tools.building.linking.scopes import FUNCTIONS

CORE = "gleislink_app"
_CHUNKS, _FETCH, _CALL = RUNTIME[:3]
_NAMES_OF_ONE_BYTE = 126
_OFFERED = "value"  # as on_board/linked.py reads it


class Place(NamedTuple):
    module: str
    title: str  # of the function
    line: int  # 0 for one that the linker has added


class Written(NamedTuple):
    text: str
    places: list[Place]  # of each line
    global_count: int


def _statement(text: str) -> ast.stmt:
    statement = ast.parse(text).body[0]
    for node in nodes_in(statement):
        vars(node)["lineno"] = 0
    return statement


class Writer:
    def __init__(self, program: Program, plan: Plan, numbers: dict[Chunk | Entry, int]) -> None:
        self._program, self._plan, self._numbers = program, plan, numbers
        self._core = plan.chunks[0]
        self._stand_ins = {unit: self._stand_in(unit) for unit in plan.stubs}
        for unit in plan.stubs:
            self._name_the_class_in_super(unit)
        self._names: dict[Chunk, dict[Symbol, str]] = {}
        self._units = {
            chunk: [self._stand_ins.get(unit, unit) for unit in chunk.units]
            for chunk in plan.chunks
        } | {chunk: chunk.units for chunk in plan.passing}
        fetches = [self._fetch(unit) for unit in plan.live]
        for chunk in self._units:
            self._choose_names(chunk)
        for node, symbol in itertools.chain(*fetches):
            node.attr = self._names[self._home(symbol)][symbol]

    def _home(self, symbol: Symbol) -> Chunk:
        return self._plan.home[self._program.definitions[symbol][0]]

    def _stand_in(self, unit: Unit) -> Unit:
        """What loads a function that seldom runs, and calls it."""
        assert isinstance(unit.node, FUNCTIONS)
        number = self._numbers[self._plan.stubs[unit]]
        node = _statement(f"def {unit.node.name}(*_0, **_1): return call({number}, _0, _1)")
        stand_in = Unit(unit.module, node, unit.title, unit.binds, owner=unit.owner)
        node.body[0].value.func = stand_in.uses(_CALL)  # type: ignore[attr-defined]
        stand_in.sites += [((node, "name"), symbol) for symbol in unit.binds]
        unit.sites = [site for site in unit.sites if site[0][0] is not unit.node]
        unit.node.name = _OFFERED
        return stand_in

    def _name_the_class_in_super(self, method: Unit) -> None:
        for call in method.supers:
            assert method.owner and isinstance(method.node, FUNCTIONS)
            own = ast.Name(method.node.args.args[0].arg, ast.Load())
            call.args = [method.uses(method.owner.binds[0]), own]

    def _fetch(self, unit: Unit) -> list[tuple[ast.Attribute, Symbol]]:
        unnamed = []
        for fetch in unit.fetches:
            home = self._home(fetch.symbol)
            if home is self._core and not self._plan.chunks_of(fetch.entry):
                fetch.statement.value = unit.uses(fetch.symbol)
                continue
            numbers = [ast.Constant(self._numbers[each]) for each in (fetch.entry, home)]
            call = ast.Call(unit.uses(_FETCH), [*numbers], [])
            fetch.statement.value = node = ast.Attribute(call, "", ast.Load())
            unnamed.append((node, fetch.symbol))
        return unnamed

    def _is_added_later(self, unit: Unit, chunk: Chunk) -> bool:
        """A method of one of the core's classes that only this chunk's entries call."""
        return bool(unit.owner and not chunk.offers and self._plan.home[unit.owner] is not chunk)

    def _choose_names(self, chunk: Chunk) -> None:
        program, units = self._program, self._units[chunk]
        sites = [site for unit in units for site in unit.sites]
        symbols = [symbol for _, symbol in sites]
        symbols += [u.owner.binds[0] for u in units if u.owner and self._is_added_later(u, chunk)]
        if any(self._home(symbol) not in (chunk, self._core) for symbol in symbols):
            symbols.insert(0, _CHUNKS)
        names = self._names[chunk] = {}
        # Attributes have the short names too, and in a class body they would hide a global.
        pools = short_names(program), (f"_{name}" for name in short_names(program))
        has_later = any(self._is_added_later(unit, chunk) for unit in units)
        for symbol in dict.fromkeys(symbols):
            is_shown = symbol[1].endswith("Error") and symbol[1] not in names.values()
            if chunk.offers and isinstance(chunk.offers.node, ast.ClassDef):
                if symbol in chunk.offers.binds:
                    names[symbol] = _OFFERED
                    continue
            if symbol == MAIN or is_shown and symbol[0]:
                names[symbol] = symbol[1]
            else:
                names[symbol] = next(pools[has_later or symbol in program.class_level])
        for (node, where), symbol in sites:
            setattr(node, where, names[symbol])

    def _imports(self, chunk: Chunk) -> Iterator[ast.stmt]:
        names = self._names[chunk]
        homes = {symbol: self._home(symbol) for symbol in names}
        from_core = [
            f"{self._names[self._core][symbol]} as {names[symbol]}"
            for symbol, home in homes.items()
            if home is self._core and home is not chunk
        ]
        if from_core:
            yield _statement(f"from {CORE} import {', '.join(from_core)}")
        for symbol, home in homes.items():
            if home not in (chunk, self._core):
                source = f"{names[_CHUNKS]}[{self._numbers[home]}].{self._names[home][symbol]}"
                yield _statement(f"{names[symbol]} = {source}")

    def _statements(self, chunk: Chunk) -> Iterator[tuple[ast.stmt, Unit]]:
        units = self._units[chunk]
        for unit in units:
            if unit.methods and isinstance(unit.node, ast.ClassDef):
                nodes = {
                    method.node: self._stand_ins.get(method, method) for method in unit.methods
                }
                body = [
                    nodes[node].node if node in nodes else node
                    for node in unit.node.body
                    if node not in nodes or nodes[node] in units
                ]
                unit.node.body = body or [ast.Pass()]
            if not unit.owner or chunk.offers or self._is_added_later(unit, chunk):
                yield unit.node, unit
            if unit.owner and self._is_added_later(unit, chunk):
                yield from ((each, unit) for each in self._addition(unit, chunk))

    def _addition(self, method: Unit, chunk: Chunk) -> Iterator[ast.stmt]:
        assert method.owner and isinstance(method.node, FUNCTIONS)
        name, method.node.name = method.node.name, _OFFERED
        yield _statement(f"{self._names[chunk][method.owner.binds[0]]}.{name} = {_OFFERED}")

    def write(self, chunk: Chunk) -> Written:
        body, owners = list(self._imports(chunk)), {}
        for statement, unit in self._statements(chunk):
            body.append(statement)
            owners[statement] = unit
        owners |= {unit.node: unit for unit in self._units[chunk]}
        tree = ast.Module([ast.Pass(), *_frequent_names_first(body), *body], [])
        for node in nodes_in(tree):
            if isinstance(node, ast.Global):
                node.names = [vars(node)["id"]]
            elif isinstance(node, ast.stmt):
                vars(node).setdefault("lineno", 0)
        text = source_text(tree)
        return Written(text, _places(tree, text, owners), len(self._names[chunk]))


def _frequent_names_first(body: list[ast.stmt]) -> list[ast.stmt]:
    """Bytecode spends one byte on the first 128 names that it meets, and two on any other."""
    nodes = nodes_in(*body)
    counts = Counter(node.attr for node in nodes if isinstance(node, ast.Attribute))
    if len(counts) < _NAMES_OF_ONE_BYTE // 2:
        return []
    counts.update(n.id for n in nodes if isinstance(n, ast.Name) and _is_global(n.id))
    counts.update(n.arg for n in nodes if isinstance(n, ast.arg))
    counts.update(n.name for n in nodes if isinstance(n, FUNCTIONS))
    names = [name for name, _ in counts.most_common(_NAMES_OF_ONE_BYTE)]
    return [_statement(f"if not __name__: {'; '.join(f'__name__.{name}' for name in names)}")]


def _is_global(name: str) -> bool:
    return name[0].isupper() or hasattr(builtins, name)


def _lines(
    before: ast.AST, after: ast.AST, owners: dict[ast.stmt, Unit], unit: Unit | None
) -> Iterator[tuple[int, Unit | None, int]]:
    for block in ("body", "handlers", "orelse", "finalbody"):
        for old, new in zip(getattr(before, block, ()), getattr(after, block, ()), strict=True):
            owner = owners.get(old, unit)
            yield new.lineno, owner, getattr(old, "lineno", 0)
            yield from _lines(old, new, owners, owner)


def _places(tree: ast.Module, text: str, owners: dict[ast.stmt, Unit]) -> list[Place]:
    found = {line: (unit, at) for line, unit, at in _lines(tree, ast.parse(text), owners, None)}
    places, unit, source_line = [], None, 0
    for line in range(1, text.count("\n") + 2):
        unit, source_line = found.get(line, (unit, source_line))
        words = (unit.module.partition(".")[2], unit.title) if unit else ("", "")
        module, title = (word.replace(" ", "") or "-" for word in words)
        places.append(Place(module, title, source_line))
    return places
