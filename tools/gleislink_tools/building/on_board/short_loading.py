"""Takes the place of loading.py while an RP2040's modules have their short names."""

import sys

from gleislink.pack import PATH, counted, head_of, listing, number_of, start_at
from gleislink.spelling import IS_PLACE, entry_at, innermost, need, number_behind, short_name

from gleislink.heap import require_room

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any


def _folder(package: str) -> str:
    return "/lib/" + package.replace(".", "/")


def load(name: str) -> "Any":
    if not name.startswith("gleislink"):
        return __import__(name)
    short = short_name(name)
    if not short:
        raise ImportError("no module named " + name)
    need(short)
    return sys.modules[short]


def is_loaded(name: str) -> bool:
    return short_name(name) in sys.modules


def modules_in(package: str) -> list[str]:
    return [name.split(".")[0] for name in listing(_folder(package)) if name[0] != "_"]


def load_if_room(name: str, needed_bytes: int) -> "Any":
    if not is_loaded(name):
        require_room(needed_bytes)
    return load(name)


def load_a_step(name: str, needed_bytes: int) -> bool:
    short = short_name(name)
    if not short or short in sys.modules:
        return False
    require_room(needed_bytes)
    need(innermost(short))
    return True


def grow_name_pool() -> "Iterable[None]":
    """With so few names, the next pool is small enough to find room later."""
    return ()


def unload(name: str) -> None:
    sys.modules.pop(short_name(name), None)


def unload_all(beginnings: "tuple[str, ...]") -> None:
    for beginning in beginnings:
        if beginning.endswith("."):
            folder = _folder(beginning[:-1])
            first, end = number_of(folder), number_of(folder + "/~")
            for name in list(sys.modules):
                if first < number_behind(name) < end:
                    del sys.modules[name]
        else:
            unload(beginning)


def _in_full(module: str, short: str, is_file: bool) -> str:
    """A short name, as the module with this short name has it in full."""
    if number_behind(module) < 0:
        return short
    with open(PATH, "rb") as file:
        head_of(file, start_at(number_behind(module)))
        file.read(4)
        steps, at = counted(file), 0
        while at < len(steps):
            if steps[at] >= IS_PLACE:
                entry = entry_at(file, (steps[at] - IS_PLACE) << 8 | steps[at + 1])
                name = entry[3 : 3 + (entry[2] >> 1)]
                if entry[:2] == short.encode() and (b"." in name) == is_file:
                    return name.decode()
            at += 2 if steps[at] >= IS_PLACE else 1 + steps[at]
    return short


def in_source_terms(traceback: str) -> str:
    """The last line may quote an attribute, which then is one that the last module uses."""
    lines, module = [], ""
    for line in traceback.split("\n"):
        if line.startswith('  File "'):
            _, module, rest = line.split('"')
            place, _, function = rest.rpartition(" ")
            file, function = _in_full(module, module, True), _in_full(module, function, False)
            line = '  File "%s"%s %s' % (file, place, function)
        elif line.startswith("AttributeError") and line.endswith("'"):
            start, _, attribute = line[:-1].rpartition("'")
            line = "%s'%s'" % (start, _in_full(module, attribute, False))
        lines.append(line)
    return "\n".join(lines)
