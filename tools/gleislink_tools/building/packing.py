"""Puts modules into one file, since each loose file takes 4 kB of flash; see on_board/pack.py."""

import struct
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import accumulate
from pathlib import PurePosixPath
from typing import NamedTuple

from gleislink.errors import GleislinkError
from gleislink_tools.building.mpy_file import Outline
from gleislink_tools.building.routes import Placement, padded
from gleislink_tools.building.shared_names import NameTable
from gleislink_tools.building.spelling import SHORT_NAMES

PACK_FILE = "lib/gleislink/modules.pack"
SECOND_PACK_FILE = "lib/gleislink/more.pack"

_ALIGNMENT = 8
_ENTRY = struct.Struct(">IH")
_LENGTH_BYTES = 2
_IS_ELSEWHERE, _HAS_STEPS = 1, 2
_FOLDER_END = "/~"  # sorts after all that is in the folder
_MAX_INDEX_BYTES = 4000  # it must lie in one block
_MAX_BYTES = 500_000  # what the index and the routes can address
_FIRST_PACK_BYTES = 241_000  # an update parks it in the spare flash, beside its own last part
_GOOD_ENOUGH_BYTES = 24  # of padding


class Spelling(NamedTuple):
    """The short spelling of an app's modules; see spelling.py."""

    names: dict[str, str]
    modules: dict[str, str]  # for each name that can be imported, the path of what it then loads
    sources: dict[str, str]  # for each path that has two spellings, its name in tracebacks
    needs: dict[str, list[str]]  # for each path, the modules that it imports as it loads
    movable: Sequence[str] = ()  # the paths that may go into a second pack, the best first


def _counted(content: bytes) -> bytes:
    return len(content).to_bytes(_LENGTH_BYTES, "big") + content


def _listings(paths: Iterable[str]) -> dict[str, bytes]:
    names = defaultdict(set)
    for path in map(PurePosixPath, paths):
        for entry in (path, *path.parents[:-3]):
            names[str(entry.parent)].add(entry.name)
    return {folder: " ".join(sorted(names[folder])).encode() for folder in sorted(names)}


def indexed_paths(modules: Collection[str]) -> list[str]:
    folders = _listings(modules)
    return sorted((*modules, *folders, *(folder + _FOLDER_END for folder in folders)))


class _Module:
    def __init__(self, mpy: bytes, kinds: tuple[str, ...], names: NameTable | None) -> None:
        outline = Outline(mpy)
        self._placement = Placement(mpy, outline, kinds)
        self._steps, self._left_out = b"", 0
        if names:
            self._left_out = outline.names_end
            sizes = struct.pack(">HH", self._left_out, names.short_head_bytes(outline))
            self._steps = sizes + _counted(names.steps(mpy, outline))
        self.rest_bytes = len(mpy) - self._left_out
        self.head_bytes = _LENGTH_BYTES + self._placement.route_bytes + 1 + len(self._steps)

    def padding_bytes(self, rest_at: int) -> int:
        return sum(self._placement.paddings(rest_at - self._left_out).values())

    def _head(self, route: bytes, file: str, rest_at: int) -> bytes:
        flags = bytes([_IS_ELSEWHERE * bool(file) + _HAS_STEPS * bool(self._steps)])
        if not file:
            return _counted(route) + flags + self._steps
        place = rest_at.to_bytes(4) * bool(self._steps)
        return _counted(route) + flags + _counted(b"/" + file.encode()) + self._steps + place

    def placed(self, rest_at: int, file: str = "") -> tuple[bytes, bytes]:
        """The head of its member, and what follows its names. That lies in `file`, if given."""
        route, mpy = self._placement.at(rest_at - self._left_out)
        return self._head(route, file, rest_at), mpy[self._left_out :]

    def loose(self, file: str) -> tuple[bytes, bytes]:
        """Its member, and its whole .mpy file."""
        route, mpy = self._placement.at(0)
        return self._head(route, file, self._left_out), mpy


def _best_next(waiting: dict[str, _Module], at: int, with_head: bool) -> str:
    """Code that is to stay in flash must not cross a block's edge. Most edges can fall between."""
    paddings = {}
    for path, module in waiting.items():
        paddings[path] = module.padding_bytes(at + module.head_bytes * with_head)
        if paddings[path] <= _GOOD_ENOUGH_BYTES:
            break
    return min(paddings, key=paddings.__getitem__)


def _second_pack(
    waiting: dict[str, _Module], spelling: Spelling, excess_bytes: int
) -> tuple[bytes, dict[str, bytes]]:
    """Takes modules out of `waiting`. Returns the file, and their members for the first pack."""
    moved = {}
    for path in spelling.movable:
        if path in waiting and waiting[path].rest_bytes <= excess_bytes:
            moved[path] = waiting.pop(path)
            excess_bytes -= moved[path].rest_bytes - len(SECOND_PACK_FILE)
    content, members = b"", {}
    while moved:
        path = _best_next(moved, len(content), False)
        members[path], rest = moved.pop(path).placed(len(content), SECOND_PACK_FILE)
        content += rest
    return content, members


def _index(keys: list[str], starts: dict[str, int]) -> bytes:
    entries = [_ENTRY.pack(zlib.crc32(key.encode()), starts[key] // _ALIGNMENT) for key in keys]
    index = b"".join(entries)
    if any(index.find(entry[:4]) != n * _ENTRY.size for n, entry in enumerate(entries)):
        raise GleislinkError("two modules' paths have the same checksum; rename one")
    if len(index) > _MAX_INDEX_BYTES:
        raise GleislinkError("the pack has too many modules")
    return _counted(index)


def _needs_table(paths: list[str], spelling: Spelling, start: int) -> bytes:
    """It follows the index: for each entry where its row starts, then the rows of short names."""
    needs = {p: [spelling.modules[name] for name in spelling.needs.get(p, ())] for p in paths}
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        raise GleislinkError(f"modules import each other: {', '.join(error.args[1])}") from None
    rows = ["".join(SHORT_NAMES[paths.index(p)] for p in needs[path]).encode() for path in paths]
    starts = accumulate(map(len, rows), initial=start + _LENGTH_BYTES * (len(rows) + 1))
    table = b"".join(at.to_bytes(_LENGTH_BYTES) for at in starts) + b"".join(rows)
    if start + len(table) > _MAX_INDEX_BYTES:
        raise GleislinkError("the pack has too many modules")
    return table


def pack(
    modules: dict[str, bytes],
    loose: set[str],
    in_place: dict[str, tuple[str, ...]],
    spelling: Spelling | None = None,
) -> dict[str, bytes]:
    """The files that hold these .mpy files. `in_place` says what of each is to stay in flash."""
    listings = _listings(modules)
    sources = spelling.sources if spelling else {}
    paths = indexed_paths(modules)
    keys = ["/" + path for path in paths]
    content = bytearray(_LENGTH_BYTES + _ENTRY.size * len(keys))
    names = None
    if spelling:
        numbered = {name: paths.index(path) for name, path in spelling.modules.items()}
        numbered |= {name: paths.index(path) for path, name in sources.items()}
        short = spelling.names | {name: SHORT_NAMES[number] for name, number in numbered.items()}
        content += _needs_table(paths, spelling, len(content))
        names = NameTable([modules[path] for path in sources], short, len(content))
        content += names.content
    waiting = {
        path: _Module(modules[path], in_place.get(path, ()), names if path in sources else None)
        for path in sorted(modules, key=lambda path: (-len(modules[path]), path))
    }
    files, members = {}, {folder: _counted(listing) for folder, listing in listings.items()}
    for path in sorted(loose & set(waiting)):
        members[path], mpy = waiting.pop(path).loose(path)
        files[path] = padded(mpy)
    size_bytes = len(content) + sum(m.head_bytes + m.rest_bytes for m in waiting.values())
    if spelling and size_bytes > _FIRST_PACK_BYTES:
        second, moved = _second_pack(waiting, spelling, size_bytes - _FIRST_PACK_BYTES)
        files[SECOND_PACK_FILE] = padded(second)
        members |= moved
    starts = dict.fromkeys(keys, 0)
    while waiting or members:
        content += bytes(-len(content) % _ALIGNMENT)
        path = _best_next(waiting, len(content), True) if waiting else min(members)
        starts["/" + path] = len(content)
        if len(content) + 2 * len(modules.get(path, b"")) > _MAX_BYTES:
            raise GleislinkError(f"the packed modules exceed {_MAX_BYTES // 1000} kB")
        if module := waiting.pop(path, None):
            content += b"".join(module.placed(len(content) + module.head_bytes))
        else:
            content += members.pop(path)
    index = _index(keys, starts)
    content[: len(index)] = index
    return files | {PACK_FILE: padded(bytes(content))}
