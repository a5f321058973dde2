"""In a linked app these take the place of loading.py's functions; see linking/linker.py.

Every chunk is imported under one name, from a file system that shows whichever is wanted, because
MicroPython would keep each module's name and path for good.
"""

import gc
import sys
from binascii import crc32

import vfs

from gleislink.heap import free_bytes, require_room, tidy_heap
from gleislink.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, BinaryIO

    def _fact(name: str) -> "Any": ...


_CORE = "gleislink_app"
_CHUNK = "gleislink_app._"
_MOUNT_POINT = "/app"
_KEY_BYTES = const(3)
_SMALL_BYTES = const(700)  # so much fits even a heap that counts as full
_LARGE_BYTES = const(2000)
_GARBAGE_BYTES = const(8000)
_DEPTH = const(6)
_FILE = const(0x8000)
_NO_SUCH_FILE = const(2)


def _opened() -> "BinaryIO":
    return open("/lib/gleislink/app.pack", "rb")


_pack = _opened()  # finding a file takes longer than reading a line of it
_last_text: "list[Any]" = [-1, ""]


def _member(number: int, file: "BinaryIO") -> "BinaryIO":
    file.seek(4 * number)
    file.seek(int.from_bytes(file.read(4), "big"))
    return file


def _words(number: int) -> list[str]:
    return _member(number, _pack).readline().decode().split()


class _Shown:
    number = size_bytes = 0

    def mount(self, read_only: bool, create: bool) -> None:
        pass

    def stat(self, path: str) -> "tuple[int, ...]":
        if path[-4:] != ".mpy":
            raise OSError(_NO_SUCH_FILE)
        return (_FILE, 0, 0, 0, 0, 0, 0, 0, 0, 0)

    def open(self, path: str, mode: str) -> "BinaryIO":
        file = _member(self.number, _opened())
        self.size_bytes = int(file.readline().split()[0])
        if self.size_bytes > _SMALL_BYTES:
            require_room(self.size_bytes, 0)
        return file


def _mounted() -> _Shown:
    shown = _Shown()
    core: Any = sys.modules[_CORE]
    core.__path__ = _MOUNT_POINT
    vfs.mount(shown, _MOUNT_POINT)
    return shown


_shown = _mounted()
_most_free_bytes = 0  # since the last collection here
_users = bytearray(_fact("first_staying"))  # of each chunk; for an entry, whether it is loaded
_chunks: "dict[int, Any]" = {_fact("first_staying"): sys.modules[_CORE]}


def _import_chunk(depth: int) -> "Any":
    """Importing leaves pointers on the stack. From down here, the next collection misses them."""
    return _import_chunk(depth - 1) if depth else __import__(_CHUNK, None, None, "_")


def _imported(number: int, depth: int = 0) -> "Any":
    _shown.number = number
    sys.modules.pop(_CHUNK, None)  # one chunk's statements may load another
    module = _import_chunk(depth)
    sys.modules.pop(_CHUNK, None)
    delattr(sys.modules[_CORE], "_")
    if _shown.size_bytes > _LARGE_BYTES:
        gc.collect()
    return module


def _value(number: int) -> "Any":
    """What a chunk offers that is dropped after use.

    tidy_heap() would go on collecting for half a second, and a full bus lose frames each time.
    """
    global _most_free_bytes
    left_bytes = free_bytes()
    if left_bytes < _most_free_bytes - _GARBAGE_BYTES:
        gc.collect()
        _most_free_bytes = free_bytes()
    elif left_bytes > _most_free_bytes:
        _most_free_bytes = left_bytes
    chunk = _imported(number)
    value = chunk.value
    del chunk.value  # or a lambda that it leaves behind would keep it
    return value


def _hold(needs: list[int]) -> None:
    for number in needs:
        if number < _fact("first_staying"):
            _users[number] = min(_users[number] + 1, 255)
    try:
        for number in needs:
            if number not in _chunks:
                tidy_heap()
                _chunks[number] = _imported(number, _DEPTH)
                if number >= _fact("first_staying"):
                    _hold(_needs(number))  # for good, as it stays
    except BaseException:
        _let_go(needs)
        raise


def _let_go(needs: list[int]) -> None:
    for number in needs:
        if number < _fact("first_staying") and _users[number]:
            _users[number] -= 1
            if not _users[number]:
                _chunks.pop(number, None)


def _needs(number: int) -> list[int]:
    return list(map(int, _words(number)[2:]))


def _fetch(entry: int, chunk: int) -> "Any":
    """What an import inside a function calls."""
    if not _users[entry]:
        _hold(_needs(entry))
        _users[entry] = 1
    return _chunks.get(chunk)


def _call(number: int, arguments: "tuple[Any, ...]", keywords: "dict[str, Any]") -> "Any":
    """Load a function that seldom runs, for one call."""
    needs = _needs(number)
    _hold(needs)
    try:
        return _value(number)(*arguments, **keywords)
    finally:
        _let_go(needs)


def _text(number: int) -> str:
    """A full heap gets a stand-in, since a stop may follow the sentence."""
    if number != _last_text[0]:
        try:
            line = _member(2 * _fact("members") + number, _pack).readline()
            _last_text[1], _last_text[0] = line[:-1].decode(), number
        except MemoryError:
            return "too little memory is free"
    return _last_text[1]


def _entry(name: "str | int") -> int:
    if isinstance(name, int):  # the linker has looked it up
        return name
    key = crc32(name.encode()).to_bytes(4, "big")[1:]
    return _fact("keys").find(key) // _KEY_BYTES


def load(name: str) -> "Any":
    entry = _entry(name)
    if entry >= 0:
        _fetch(entry, 0)
        return _value(entry)
    if name.startswith("gleislink"):  # the library's copy has other names
        raise ImportError("no module named " + name)
    return __import__(name)


def is_loaded(name: str) -> bool:
    entry = _entry(name)
    return entry >= 0 and _users[entry] > 0


def unload(name: str) -> None:
    if is_loaded(name):
        _let_go(_needs(_entry(name)))
        _users[_entry(name)] = 0


def _names(only_loaded: bool) -> list[str]:
    entries = range(len(_fact("keys")) // _KEY_BYTES)
    return [_words(entry)[1] for entry in entries if _users[entry] or not only_loaded]


def _loaded_names() -> list[str]:
    return _names(True)


def modules_in(package: str) -> list[str]:
    return [name[len(package) + 1 :] for name in _names(False) if name.startswith(package + ".")]


def in_source_terms(traceback: str) -> str:
    """MicroPython names a chunk, and a line of the linker's text."""
    lines = []
    for line in traceback.split("\n"):
        words = line.replace(",", " ").replace('"', " ").split()
        if len(words) > 3 and words[0] == "File" and (words[1] + words[3]).isdigit():
            line = _origin(int(words[1]), int(words[3]), words[-1])
        if line:
            lines.append(line)
    return "\n".join(lines)


def _origin(number: int, line: int, name: str) -> str:
    """Empty for a line that the linker has added. linking/places.py writes both kinds of table."""
    with _member(_fact("members") + number, _opened()) as file:
        is_thinned = file.readline().strip()
        module, at, found, wanted = "", 0, "", "?"
        while row := file.readline().decode().split():
            if is_thinned:
                if row[0] == name != wanted:  # so it is not a built-in name
                    found, wanted = "", name
                if row[0] == wanted and 0 <= line - int(row[1]) < len(row) - 4:
                    lines = row[4 + line - int(row[1])]
                    lines = ("lines " if "-" in lines else "line ") + lines.replace("-", " to ")
                    found = '  File "%s", %s, in %s' % (row[2], lines, row[3])
                continue
            module = module if row[0] == "=" else row[0]
            for word in row[2:]:
                for step in (word,) if word[0] in "+-" else word:
                    line -= 1
                    at += 0 if step == "." else int(step)
                    if not line and step != ".":
                        return '  File "%s", line %d, in %s' % (module, at, row[1])
    return found
