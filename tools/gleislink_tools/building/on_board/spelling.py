"""Becomes gleislink.spelling on an RP2040: loads modules with their full or their short names.

building/spelling.py tells why, and shared_names.py how the names are stored. A module's short name
is its number in the pack's index, as two letters.
"""

import io
import sys
from struct import unpack

import vfs
from gleislink.pack import FILE, NO_SUCH_FILE, PATH, Overlay, counted, number_of, opened, start_at

from gleislink.viper import const, micropython, ptr8

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

LETTERS = const(26)
IS_PLACE = const(128)
_BOOT = "gleislink_firmware.boot"
_MOUNT_POINT = "/g"
_LONGEST_ENTRY_BYTES = const(66)
_STREAM_CLOSE = const(4)  # requests to ioctl()
_STREAM_BUFFER_SIZE = const(11)
_BUFFER_BYTES = const(248)


def entry_at(file: "Any", place: int) -> bytes:
    file.seek(place)
    return file.read(_LONGEST_ENTRY_BYTES)


@micropython.viper
def _rebuild(head: ptr8, steps, is_short: bool, file):  # type: ignore[no-untyped-def]
    pages = Overlay.pages
    at = filled = 0
    end = int(len(steps))
    while at < end:
        source = ptr8(steps)
        count = source[at]
        start = at + 1
        closing = 0
        if count < IS_PLACE:
            at = start + count
        else:
            at += 2
            start = (count - IS_PLACE) << 8 | source[start]
            if pages:
                source = ptr8(pages[start >> 12])
                start &= 4095
            else:
                source = ptr8(entry_at(file, start))
                start = 0
            if is_short and source[start]:
                head[filled] = 2 << 1
                filled += 1
                count = 2
            else:
                start += 2 if source[start] else 1
                count = (source[start] >> 1) + 1
            closing = 1  # the zero after a name
        for index in range(count):
            head[filled + index] = source[start + index]
        filled += count + closing


class Joined(io.IOBase):
    """A module's rebuilt head, then the rest of it from the pack or from another file."""

    def __init__(self, file: "Any", path: str, is_short: bool) -> None:
        head = bytearray(unpack(">HH", file.read(4))[is_short])
        steps = counted(file)
        rest_at = file.tell() if path == PATH else int.from_bytes(file.read(4), "big")
        _rebuild(head, steps, is_short, file)
        if path != PATH:
            file.close()
            file = open(path, "rb")
        file.seek(rest_at)
        self._head, self._file = io.BytesIO(head), file

    def readinto(self, buffer: bytearray) -> int:
        count = self._head.readinto(buffer)
        return count + self._file.readinto(memoryview(buffer)[count:] if count else buffer)

    def ioctl(self, request: int, argument: int) -> int:
        if request == _STREAM_CLOSE:
            self._file.close()
        return _BUFFER_BYTES if request == _STREAM_BUFFER_SIZE else 0


def number_behind(name: str) -> int:
    """Of a short name; -1 for any other."""
    if len(name) == 2 and "Aa" <= name <= "Zz":
        letters = name.encode()  # indexing a text would make a name of the letter
        return letters[0] - 65 + LETTERS * (letters[1] - 97)
    return -1


def short_name(name: str) -> str:
    """Empty if the pack has no such module."""
    path = "/lib/" + name.replace(".", "/")
    number = max(number_of(path + ".mpy"), number_of(path + "/__init__.mpy"))
    return "" if number < 0 else "%c%c" % (65 + number % LETTERS, 97 + number // LETTERS)


class _Wanted:
    """A read-only file system that shows whichever module is wanted, always under one name.

    MicroPython would keep each module's path for good.
    """

    name = ""

    def mount(self, read_only: bool, create: bool) -> None:
        pass

    def stat(self, path: str) -> "tuple[int, ...]":
        if path != "/_.mpy":
            raise OSError(NO_SUCH_FILE)
        return (FILE, 0, 0, 0, 0, 0, 0, 0, 0, 0)

    def open(self, path: str, mode: str) -> "Any":
        return opened(start_at(number_behind(_Wanted.name)), True)


def _read(at: int, count: int) -> "Any":
    if Overlay.pages:
        return Overlay.pages[0][at : at + count]
    with open(PATH, "rb") as file:
        file.seek(at)
        return file.read(count)


def _first_missing(name: str) -> str:
    """Of the modules that it imports as it loads."""
    (index_bytes,) = unpack(">H", _read(0, 2))
    start, end = unpack(">HH", _read(2 + index_bytes + 2 * number_behind(name), 4))
    row = _read(start, end - start).decode()
    for at in range(0, len(row), 2):
        if row[at : at + 2] not in sys.modules:
            return row[at : at + 2]
    return ""


def innermost(name: str) -> str:
    """The module that must load first for this one, which may be itself."""
    while missing := _first_missing(name):
        name = missing
    return name


def need(name: str) -> None:
    """Put a module into sys.modules, where an import then finds it. A full name needs no help.

    What it imports comes first, since nested imports would soon fill the stack.
    """
    modules = sys.modules
    if "_" in modules:  # it asks while it loads
        modules[_Wanted.name] = modules.pop("_")
    while name not in modules and len(name) == 2:
        _Wanted.name = wanted = innermost(name)
        try:
            modules[wanted] = __import__("_")
        except BaseException:
            modules.pop(wanted, None)
            raise
        modules.pop("_", None)


def _short(name: str) -> "Any":
    name = short_name(name)
    need(name)
    return sys.modules[name]


class Firmware:
    """`with` gives its module `boot`: by short names, unless a program of your own has begun to
    use the firmware. A function that ran it would take a share of the small stack."""

    def __enter__(self) -> "Any":
        self._loading: Any = None
        for name in sys.modules:
            if name.startswith("gleislink_firmware.") and ".internals" not in name:
                return __import__(_BOOT, None, None, "*")
        if _MOUNT_POINT not in sys.path:
            vfs.mount(_Wanted(), _MOUNT_POINT)
            sys.path.insert(0, _MOUNT_POINT)
        self._loading = _short("gleislink_firmware.short_loading")
        return _short(_BOOT)

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if self._loading and isinstance(error, Exception):
            text = io.StringIO()
            sys.print_exception(error, text)  # type: ignore[attr-defined]
            print(self._loading.in_source_terms(text.getvalue()))
        for name in list(sys.modules):
            if number_behind(name) >= 0:
                del sys.modules[name]
