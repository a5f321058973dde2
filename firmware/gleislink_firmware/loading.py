"""Loads modules by name, and unloads them. A linked app has its own version of most of this."""

import os
import sys

from gleislink.heap import require_room

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any


def load(name: str) -> "Any":
    """A module by its full name; a board has no importlib."""
    return __import__(name, None, None, ["*"])


def is_loaded(name: str) -> bool:
    return name in sys.modules


def modules_in(package: str) -> list[str]:
    """The short names of a package's modules, whether loaded or not."""
    path = load(package).__path__
    names = os.listdir(path if isinstance(path, str) else path[0])
    return [name.split(".")[0] for name in names if name[0] not in "_."]


def in_source_terms(traceback: str) -> str:
    """The traceback, with the modules, functions and lines as the source has them."""
    return traceback


def load_if_room(name: str, needed_bytes: int) -> "Any":
    """For code that loads while trains run. Raises MemoryError rather than fill the heap."""
    if not is_loaded(name):
        require_room(needed_bytes)
    return load(name)


def load_a_step(name: str, needed_bytes: int) -> bool:
    """Load the module, or where that can be told, one that it imports. False: it was there."""
    if is_loaded(name):
        return False
    load_if_room(name, needed_bytes)
    return True


def grow_name_pool() -> "Iterator[None]":
    from gleislink_firmware.internals import interpreter

    return interpreter.grow_name_pool()


def unload(name: str) -> None:
    """Give a module's heap back, once nothing else refers to it."""
    if sys.implementation.name == "micropython" and name in sys.modules:
        del sys.modules[name]
        package, _, leaf = name.rpartition(".")
        if hasattr(sys.modules[package], leaf):
            delattr(sys.modules[package], leaf)


def _loaded_names() -> list[str]:
    return list(sys.modules)


def unload_all(beginnings: "tuple[str, ...]") -> None:
    """Unload these modules, and all in the packages that are given with a closing dot."""
    for name in _loaded_names():
        if name.startswith(beginnings):
            unload(name)
