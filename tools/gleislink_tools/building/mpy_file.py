"""Reads the outline of a .mpy file of format 6; see MicroPython's py/persistentcode.c."""

import io
from collections.abc import Iterator
from typing import NamedTuple

_HEADER_BYTES = 4
_HAS_ARCHITECTURE_FLAGS = 0x40
_LAST_SINGLETON, _STR, _BYTES, _TUPLE = 4, 5, 6, 10
_CODE_KINDS = ("bytecode", "native", "viper", "assembler")
_NUMBERS_AFTER_CODE = (0, 1, 1, 3)


class Part(NamedTuple):
    """A function or a constant, and where in the file its code or its text lies."""

    kind: str  # a kind of code, or text, tuple or other
    at: int = 0
    size_bytes: int = 0
    inner: tuple["Part", ...] = ()
    header_at: int = 0

    def descendants(self) -> Iterator["Part"]:
        for part in self.inner:
            yield part
            yield from part.descendants()


def stored_name(name: bytes) -> bytes:
    """Of fewer than 64 bytes."""
    return bytes([len(name) << 1]) + name + b"\0"


def respelled(mpy: bytes, new: dict[str, str]) -> bytes:
    """With other names in its table."""
    content = bytearray(mpy)
    for at, name in reversed(Outline(mpy).name_places):
        if other := new.get(name.decode()):
            content[at : at + len(stored_name(name))] = stored_name(other.encode())
    return bytes(content)


class Outline:
    def __init__(self, content: bytes | bytearray) -> None:
        self._stream = io.BytesIO(content)
        if self._stream.read(_HEADER_BYTES)[2] & _HAS_ARCHITECTURE_FLAGS:
            self._number()
        self.name_count, constant_count = self._number(), self._number()
        self.name_places: list[tuple[int, bytes]] = []  # of those that are not part of the format
        self.name_table: list[bytes] = []  # empty for one that is part of the format
        for _ in range(self.name_count):
            at = self._stream.tell()
            length, is_built_in = divmod(self._number(), 2)
            if not is_built_in:
                self.name_places.append((at, self._stream.read(length + 1)[:-1]))
            self.name_table.append(b"" if is_built_in else self.name_places[-1][1])
        self.names = {name for _, name in self.name_places}
        self.names_end = self._stream.tell()
        self.constants = self._constants(constant_count)
        self.code = self._function()

    def _number(self) -> int:
        number = 0
        while True:
            byte = self._stream.read(1)[0]
            number = number << 7 | byte & 0x7F
            if byte < 0x80:
                return number

    def _skip(self, size_bytes: int) -> int:
        return self._stream.seek(size_bytes, io.SEEK_CUR) - size_bytes

    def _constants(self, count: int) -> Part:
        return Part("tuple", inner=tuple(self._constant() for _ in range(count)))

    def _constant(self) -> Part:
        kind = self._stream.read(1)[0]
        header_at = self._stream.tell()
        length = self._number() if kind > _LAST_SINGLETON else 0
        if kind == _TUPLE:
            return self._constants(length)
        if kind in (_STR, _BYTES):
            return Part("text", self._skip(length + 1), length + 1, (), header_at)
        return Part("other", self._skip(length))

    def _function(self) -> Part:
        header_at = self._stream.tell()
        size_bytes, flags = divmod(self._number(), 8)
        has_inner, kind = divmod(flags, 4)
        at = self._skip(size_bytes)
        for _ in range(_NUMBERS_AFTER_CODE[kind]):
            self._number()
        inner = tuple(self._function() for _ in range(self._number() if has_inner else 0))
        return Part(_CODE_KINDS[kind], at, size_bytes, inner, header_at)
