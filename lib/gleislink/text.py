"""Reads text as people save it: UTF-8 or UTF-16, with or without a mark, or Windows' Latin-1."""

import json

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Any

_MAX_JSON_DEPTH = 6
_UTF8_MARK = b"\xef\xbb\xbf"
_WINDOWS_80_TO_9F = "€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ"


def decode_text(content: bytes) -> str:
    """A small file's text, with LF line ends."""
    return "\n".join(text_lines((content,), len(content) * 2))


def decode_line(line: bytes) -> str:
    """UTF-8 if it is valid as that, else Windows-1252, which covers Latin-1."""
    try:
        text = line.decode()
        if len(text) == len(line) or _has_only_letters(line):
            return text
    except UnicodeError:
        pass
    return "".join(
        _WINDOWS_80_TO_9F[byte - 0x80] if 0x80 <= byte < 0xA0 else chr(byte) for byte in line
    )


def _has_only_letters(line: bytes) -> bool:
    """MicroPython also decodes sequences that are overlong, halves of pairs or past U+10FFFF."""
    lead = 0
    for byte in line:
        start = lead << 8 | byte
        if 0xC000 <= start < 0xC200 or 0xE000 <= start < 0xE0A0 or 0xEDA0 <= start < 0xEE00:
            return False
        if 0xF000 <= start < 0xF090 or start >= 0xF490:
            return False
        lead = byte
    return True


def _whole_letters(text: str) -> str:
    """With UTF-16's pairs joined, and U+FFFD for whatever else is no letter."""
    try:
        if isinstance(text, str) and _has_only_letters(text.encode()):
            return text  # a board would keep each letter that it takes singly, for good
    except UnicodeError:
        pass
    letters: list[str] = []
    before = 0
    for code in map(ord, text):
        if 0xD800 <= before < 0xDC00 <= code < 0xE000:
            letters.pop()
            code = 0x10000 + (before - 0xD800 << 10) + code - 0xDC00
        letters.append(chr(0xFFFD if 0xD800 <= code < 0xE000 or code > 0x10FFFF else code))
        before = code
    return "".join(letters)


def read_json(text: str) -> "Any":
    """Only values that both interpreters can show and write back. Others raise ValueError."""
    try:
        return _plain(json.loads(text), _MAX_JSON_DEPTH)
    except (TypeError, RuntimeError):
        raise ValueError("no JSON")


def _plain(value: "Any", depth: int) -> "Any":
    if depth < 0 or (isinstance(value, float) and value - value):  # infinity, or no number
        raise ValueError("no plain JSON")
    if isinstance(value, list):
        return [_plain(item, depth - 1) for item in value]
    if isinstance(value, dict):
        return {_whole_letters(key): _plain(item, depth - 1) for key, item in value.items()}
    return _whole_letters(value) if isinstance(value, str) else value


class LineReader:
    """Turns chunks of any size into lines without their ends, which may be LF, CRLF or CR."""

    def __init__(self, max_line_bytes: int = 4096) -> None:
        self.line_number = 0
        self._max_line_bytes = max_line_bytes
        self._undecided = b""
        self._encoding = ""  # "bytes", or UTF-16's byte order
        self._line = b""
        self._after_cr = False

    def feed(self, chunk: bytes, last: bool = False) -> "Iterator[str]":
        """The lines that are now complete. One that is too long raises ValueError."""
        chunk = self._as_bytes(self._undecided + chunk, last)
        if chunk:
            skip = self._after_cr and chunk[:1] == b"\n"
            self._after_cr = chunk[-1:] == b"\r"
            chunk = chunk[1:] if skip else chunk
        lines = (self._line + chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")).split(b"\n")
        self._line = b"" if last and lines[-1] else lines.pop()
        for line in lines:
            self._check_length(line)
            self.line_number += 1
            yield decode_line(line)
        self._check_length(self._line)

    def _check_length(self, line: bytes) -> None:
        if len(line) > self._max_line_bytes:
            raise ValueError(
                "line %d is longer than %d bytes" % (self.line_number + 1, self._max_line_bytes)
            )

    def _as_bytes(self, chunk: bytes, last: bool) -> bytes:
        """The chunk without a byte-order mark, and as UTF-8 if it was UTF-16."""
        self._undecided = b""
        if not self._encoding:
            if len(chunk) < 4 and not last:
                self._undecided = chunk
                return b""
            self._encoding, mark_bytes = _encoding_of(chunk)
            chunk = chunk[mark_bytes:]
        if self._encoding == "bytes":
            return chunk
        high, low = (0, 1) if self._encoding == "big" else (1, 0)
        end = len(chunk) & ~1
        if end and 0xD8 <= chunk[end - 2 + high] < 0xDC:  # the first half of a pair
            end -= 2
        self._undecided = chunk[end:]
        codes = (chunk[at + high] << 8 | chunk[at + low] for at in range(0, end, 2))
        return _whole_letters("".join(map(chr, codes))).encode()


def _encoding_of(start: bytes) -> tuple[str, int]:
    if start[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return "little" if start[0] == 0xFF else "big", 2
    if len(start) >= 4 and start[0] and start[2] and not (start[1] or start[3]):
        return "little", 0
    if len(start) >= 4 and start[1] and start[3] and not (start[0] or start[2]):
        return "big", 0
    return "bytes", len(_UTF8_MARK) if start.startswith(_UTF8_MARK) else 0


def text_lines(chunks: "Iterable[bytes]", max_line_bytes: int = 4096) -> "Iterator[str]":
    reader = LineReader(max_line_bytes)
    for chunk in chunks:
        yield from reader.feed(chunk)
    yield from reader.feed(b"", True)
