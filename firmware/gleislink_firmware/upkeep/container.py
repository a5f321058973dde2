"""The form that update files and backups share.

gleislink update 1\\n     or backup
01a4{"files": [[name, bytes, ...], ...], ...}     four hex digits give the header's length
each file's bytes
the SHA-256 of all the above
"""

import hashlib
import json
import os

from gleislink.errors import GleislinkError
from gleislink.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Awaitable, Callable, Iterable, Iterator
    from typing import Any

    Header = dict[str, Any]

BLOCK_BYTES = const(4096)
PIECE_BYTES = const(512)
_MARK_BYTES = const(19)
_LENGTH_BYTES = const(4)
_DIGEST_BYTES = const(32)
_MAX_HEADER_BYTES = const(2000)
_BLOCK_PAYLOAD_BYTES = const(4080)  # littlefs keeps pointers in each block


def _start(kind: str, header: "Header") -> bytes:
    text = json.dumps(header).encode()
    return ("gleislink %s 1\n%04x" % (kind, len(text))).encode() + text


def size_of(kind: str, header: "Header") -> int:
    return len(_start(kind, header)) + sum(file[1] for file in header["files"]) + _DIGEST_BYTES


def pieces_of(kind: str, header: "Header", content: "Iterable[bytes]") -> "Iterator[bytes]":
    digest = hashlib.sha256(_start(kind, header))
    yield _start(kind, header)
    for piece in content:
        digest.update(piece)
        yield piece
    yield digest.digest()


def file_pieces(path: str) -> "Iterator[bytes]":
    with open(path, "rb") as file:
        while piece := file.read(PIECE_BYTES):
            yield piece


def file_bytes(path: str) -> int:
    return os.stat(path)[6]


def flash_bytes(size_bytes: int) -> int:
    """What a file of that size takes."""
    return -(-size_bytes // _BLOCK_PAYLOAD_BYTES) * BLOCK_BYTES


def require_flash(folder: str, needed_bytes: int, remedy: str, unreported_bytes: int = 0) -> None:
    if hasattr(os, "statvfs"):  # a simulator on Windows has none
        found = os.statvfs(folder + "/")
        free_bytes = found[1] * found[4] + unreported_bytes
        if free_bytes < needed_bytes:
            raise GleislinkError(
                "this needs %d kB of the board's flash, and %d kB are free; %s"
                % (-(-needed_bytes // 1024), free_bytes // 1024, remedy)
            )


class Reader:
    """Nothing that it has given out may be relied on until finish() has passed.

    `tidy_up` is given whatever closes or removes its files, and may put that off.
    """

    def __init__(
        self,
        read: "Callable[[int], Awaitable[bytes]]",
        size_bytes: int,
        tidy_up: "Callable[[Callable[[], object]], object]" = lambda action: action(),
    ) -> None:
        self.tidy_up = tidy_up
        self.left_bytes = size_bytes
        self._read = read
        self._digest = hashlib.sha256()

    async def take(self, count: int) -> bytes:
        if count > self.left_bytes:
            raise damaged()
        piece = await self._read(count)
        self.left_bytes -= count
        self._digest.update(piece)
        return piece

    async def header(self, kind: str) -> "Header":
        mark = await self.take(min(_MARK_BYTES, self.left_bytes))
        if not mark.startswith(("gleislink %s " % kind).encode()):
            raise GleislinkError("this file is no gleislink " + kind)
        if mark[-2:-1] != b"1":
            raise GleislinkError("this %s is from a later gleislink; flash over USB first" % kind)
        try:
            length = int((await self.take(_LENGTH_BYTES)).decode(), 16)
            header = json.loads(await self.take(length)) if 0 < length <= _MAX_HEADER_BYTES else {}
            left_bytes = self.left_bytes - _DIGEST_BYTES
            for file in header["files"]:
                if not (isinstance(file[0], str) and isinstance(file[1], int) and file[1] >= 0):
                    raise ValueError
                left_bytes -= file[1]
            if not left_bytes and isinstance(header["board"], str):
                return header
        except (ValueError, LookupError, TypeError, RuntimeError):
            pass
        raise damaged()

    async def copy(self, count: int, path: str) -> None:
        file = open(path, "wb")
        try:
            for left in range(count, 0, -PIECE_BYTES):
                file.write(await self.take(min(left, PIECE_BYTES)))
        finally:
            self.tidy_up(file.close)

    async def finish(self) -> None:
        expected = self._digest.digest()
        self._digest = hashlib.sha256()
        if await self.take(_DIGEST_BYTES) != expected:
            raise damaged()


def damaged() -> GleislinkError:
    return GleislinkError("the file is damaged or incomplete; nothing has been changed")
