"""Decides what is loaded together.

The core is what every start needs. Of the rest, units that the same entries reach form a chunk.
What nothing reaches is dropped. A function that seldom runs is a chunk of its own, which is
loaded for each call.
"""

import ast
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from graphlib import TopologicalSorter

from gleislink_tools.building.linking.order import is_station, loaded_before
from gleislink_tools.building.linking.program import LOADING, MAIN, Entry, Program, Unit
from gleislink_tools.building.linking.scopes import FUNCTIONS
from gleislink_tools.building.linking.seldom import FACTORIES, runs_seldom

# MicroPython calls these itself: on streams, file systems and generators.
_CALLED_FROM_OUTSIDE = {*"read readinto write ioctl close mount stat open send throw".split()}
# They are built into every image, and importing one searches the flash first.
_BUILT_IN = "array binascii errno gc hashlib io json machine os select socket struct sys time"
_WIDGETS = ".throttle.widgets"  # its classes go with the menus, when no screen is open
_MANY_ENTRIES = 4
_CRUMB_NODES = 50
_MOST_STATIONS, _STATIONS_CRUMB_NODES = 3, 120
RUNTIME = [(LOADING, name) for name in ("_chunks", "_fetch", "_call", "_text", "load")]


@dataclass(eq=False)
class Chunk:
    units: list[Unit]
    entries: frozenset[Entry] = frozenset()
    stays: bool = False  # once it is loaded
    offers: Unit | None = None  # the function or facade of a chunk that is dropped after use
    needs: list["Chunk"] = field(default_factory=list)


def method_name(unit: Unit) -> str:
    return unit.title.partition(".")[2]


class _Reach:
    """A method is reached once its class is, and its name is mentioned."""

    def __init__(self, program: Program, live: set[Unit] | None = None) -> None:
        self.units: set[Unit] = set()
        self.takes_whole_classes = False
        self._program, self._live = program, live
        self._mentions: set[str] = set()
        self._waiting: dict[str, list[Unit]] = defaultdict(list)
        self._references: dict[Unit, list[Unit]] = {}

    def beyond(self, roots: Iterable[Unit]) -> set[Unit]:
        """What these add. Any other entry may call the methods of their classes."""
        more = _Reach(self._program, self._live)
        more.units, more._mentions = set(self.units), set(self._mentions)
        more._waiting.update(self._waiting)
        more._references, more.takes_whole_classes = self._references, True
        return more.add(roots).units - self.units

    def add(self, roots: Iterable[Unit]) -> "_Reach":
        waiting = list(roots)
        while waiting:
            unit = waiting.pop()
            if unit in self.units:
                continue
            self.units.add(unit)
            if unit not in self._references:
                self._references[unit] = self._program.references(unit)
            waiting += self._references[unit]
            for name in unit.mentions - self._mentions:
                waiting += self._waiting.pop(name, ())
            self._mentions |= unit.mentions
            waiting += filter(self._comes_with_class, unit.methods)
        return self

    def _comes_with_class(self, method: Unit) -> bool:
        name = method_name(method)
        if name in self._mentions or name.startswith("__") or name in _CALLED_FROM_OUTSIDE:
            return True
        if self._live is not None:
            if self.takes_whole_classes or method.needs_class_body or method.supers:
                return method in self._live
        self._waiting[name].append(method)
        return False


def _roots(program: Program, entry: Entry) -> list[Unit]:
    roots = [unit for symbol in entry.imported for unit in program.definitions[symbol]]
    return roots + ([entry.facade] if entry.facade else [])


def _is_built_in(unit: Unit) -> bool:
    return isinstance(unit.node, ast.Import) and unit.title in _BUILT_IN.split()


def _reached_by(core: _Reach, roots: dict[Entry, list[Unit]]) -> dict[Unit, set[Entry]]:
    reached_by: dict[Unit, set[Entry]] = defaultdict(set)
    for entry in roots:
        for unit in core.beyond(roots[entry]):
            reached_by[unit].add(entry)
    for entries in reached_by.values():  # fewer kinds of unit make fewer chunks
        modules = {entry.module for entry in entries}
        entries -= {e for e in entries if loaded_before(e.module) & modules}
    return dict(reached_by)


def _crumbs(program: Program, reached_by: dict[Unit, set[Entry]]) -> list[Unit]:
    """What entries share, and takes less RAM in the core than as a chunk of its own."""

    def is_widely_used(entries: set[Entry]) -> bool:
        at_start = [entry for entry in entries if is_station(entry.module)]
        return len(entries) >= _MANY_ENTRIES or 0 < len(at_start) < len(entries)

    def largest_nodes(entries: set[Entry]) -> int:
        is_for_most = sum(is_station(entry.module) for entry in entries) >= _MOST_STATIONS
        return _STATIONS_CRUMB_NODES if is_for_most else _CRUMB_NODES

    return [
        unit
        for unit, entries in reached_by.items()
        if is_widely_used(entries) and unit.size <= largest_nodes(entries)
        if not (unit.methods or unit.owner in reached_by)
        if not any(other in reached_by for other in program.references(unit))
    ]


class Plan:
    """`always` are the entries that make up the core. It is the first of `chunks`."""

    def __init__(self, program: Program, always: Iterable[str]) -> None:
        self._program = program
        first = [unit for symbol in (MAIN, *RUNTIME) for unit in program.definitions[symbol]]
        roots = {entry: _roots(program, entry) for entry in program.entries.values()}
        self.live = _Reach(program).add(first + sum(roots.values(), [])).units
        first += [unit for unit in self.live if not unit.module and _is_built_in(unit)]
        first += [unit for entry in roots if entry.module in always for unit in roots[entry]]
        core = _Reach(program, self.live).add(first)
        self._in_order = [
            each for unit in program.units for each in (unit, *unit.methods) if each in self.live
        ]
        for _ in range(2):  # what names only crumbs may be one too
            core.add(_crumbs(program, _reached_by(core, roots)))
        self._reached_by = _reached_by(core, roots)
        self._core = core.units
        self.passing = self._passing_chunks()
        self.home = {unit: chunk for chunk in self.passing for unit in chunk.units}
        self.stubs = {
            chunk.offers: chunk
            for chunk in self.passing
            if chunk.offers and isinstance(chunk.offers.node, FUNCTIONS)
        }
        self.chunks = self._lasting_chunks()
        self._find_needs()

    def _passing_chunks(self) -> list[Chunk]:
        program = self._program
        users: dict[Unit, set[Unit | None]] = defaultdict(set)
        for unit in self._in_order:
            for other in program.references(unit):
                users[other].update({unit} - {other})
        for symbol in {MAIN, *RUNTIME}.union(*(e.imported for e in program.entries.values())):
            users[program.definitions[symbol][0]].add(None)
        facades = {entry.facade: entry for entry in program.entries.values()}
        chunks, early = [], self._run_while_loading()
        for unit in self._in_order:
            is_seldom = unit not in early and self._can_pass(unit) and runs_seldom(program, unit)
            if unit in facades or is_seldom:
                chunks.append(Chunk([unit], offers=unit))
        taken = {chunk.offers for chunk in chunks}
        for chunk in chunks:  # helpers that nothing else calls go along
            for unit in chunk.units:
                for other in program.references(unit):
                    is_wanted = unit not in facades or other.title in FACTORIES
                    if is_wanted and other not in taken and self._can_pass(other):
                        if not other.owner and users[other] <= set(chunk.units):
                            chunk.units.append(other)
                            taken.add(other)
            chunk.units = [unit for unit in self._in_order if unit in chunk.units]
        return chunks

    def _run_while_loading(self) -> set[Unit]:
        """What a module's own statements may call, before its chunk is there to be imported."""
        found: set[Unit] = set()
        waiting = [
            unit
            for unit in self._in_order
            if not isinstance(unit.node, (*FUNCTIONS, ast.ClassDef))
            and any(isinstance(node, ast.Call) for node in ast.walk(unit.node))
        ]
        while waiting:
            if (unit := waiting.pop()) not in found:
                found.add(unit)
                waiting += self._program.references(unit) + unit.methods
        return found

    def _can_pass(self, unit: Unit) -> bool:
        """An ESP32 never frees native code, and a variable is shared only within a chunk."""
        program = self._program
        return (
            isinstance(unit.node, FUNCTIONS)
            and not (unit.is_native or unit.needs_class_body or unit.node.decorator_list)
            and all(len(program.definitions[symbol]) == 1 for symbol in unit.binds)
            and not any(unit in other.tied for other in program.references(unit))
        )

    def _staying(self) -> set[Unit]:
        """Loading these twice would leak native code, or make a second class or table."""
        program = self._program

        def must_stay(unit: Unit) -> bool:
            entry = program.entries.get(unit.module)
            holds_state = not isinstance(unit.node, (*FUNCTIONS, ast.Import, ast.ImportFrom))
            is_widget = unit.module.endswith(_WIDGETS) and isinstance(unit.node, ast.ClassDef)
            is_unloaded = bool(entry and entry.is_named) or is_widget
            return unit.is_native or unit.owner in self._core or holds_state and not is_unloaded

        staying: set[Unit] = set()
        waiting = [unit for unit in self._reached_by if must_stay(unit)]
        while waiting:
            unit = waiting.pop()
            if unit in self._reached_by and unit not in staying:
                staying.add(unit)
                named = [*program.references(unit), *unit.methods, *filter(None, [unit.owner])]
                entries = self._reached_by[unit]  # other chunks are held as it is loaded
                waiting += [other for other in named if self._reached_by.get(other) == entries]
        return staying

    def _lasting_chunks(self) -> list[Chunk]:
        staying = self._staying()
        found = {(frozenset[Entry](), True): Chunk([], stays=True)}
        for unit in self._in_order:
            if unit not in self.home or unit in self.stubs:
                entries = frozenset(self._reached_by.get(unit, ()))
                stays = unit in staying or all(map(_is_never_unloaded, entries))
                chunk = found.setdefault((entries, stays), Chunk([], entries, stays))
                chunk.units.append(unit)
                self.home[unit] = chunk
        core, *others = found.values()
        order = TopologicalSorter({chunk: self._named_by(chunk) for chunk in others})
        return [core, *(chunk for chunk in order.static_order() if chunk is not core)]

    def _named_by(self, chunk: Chunk) -> list[Chunk]:
        present = [unit for unit in chunk.units if chunk.offers or unit not in self.stubs]
        named = [other for unit in present for other in self._program.references(unit)]
        named += [unit.owner for unit in chunk.units if unit.owner]
        return list({self.home[unit]: None for unit in named if self.home[unit] is not chunk})

    def _find_needs(self) -> None:
        for chunk in (*self.chunks[1:], *self.passing):  # each comes after those that it needs
            homes = set(self._named_by(chunk))
            homes.update(*[home.needs for home in homes])
            chunk.needs = [other for other in self.chunks[1:] if other in homes]

    def chunks_of(self, entry: Entry) -> list[Chunk]:
        return [chunk for chunk in self.chunks if entry in chunk.entries]


def _is_never_unloaded(entry: Entry) -> bool:
    return any(name in entry.exports for name in FACTORIES)
