"""As much of HTTP/1.1 as the page needs. A page that only drives does not keep it on the heap."""

import binascii
import hashlib
import json

from gleislink.errors import GleislinkError
from gleislink.viper import const
from gleislink_firmware.links.web import NO_MEMORY  # noqa: F401
from gleislink_firmware.links.web.websocket import CLOSE, TEXT, frame, receive  # noqa: F401

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Any

    from gleislink_firmware.links.web.stream import Stream

_MAX_HEAD_BYTES = const(8192)
_MAX_KEPT_LINE_BYTES = const(256)
_PIECE_LETTERS = const(200)
JSON_HEADERS = "Content-Type: application/json\r\n"
_KEY_SUFFIX = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
_KEPT_HEADERS = (
    b"host",
    b"origin",
    b"authorization",
    b"content-length",
    b"transfer-encoding",
    b"if-none-match",
    b"sec-websocket-key",
)


class Refusal(GleislinkError):
    """Its arguments are the status code, and one line for the user."""


class Request:
    """Header names are in lower case. Whoever wants the body reads it from `stream`."""

    def __init__(self, stream: "Stream") -> None:
        self.stream = stream
        self.method = self.path = ""
        self.query: dict[str, str] = {}
        self.headers: dict[str, str] = {}
        self.body_bytes = 0
        self.end_at = -1  # what stream.consumed_bytes is once all of it has been read

    async def read_head(self) -> None:
        stream = self.stream
        try:
            self.method, target, version = _text(await self._line()).split()
            if not version.startswith("HTTP/1."):
                raise ValueError
            self.path, _, query = target.partition("?")
            for pair in query.split("&"):
                key, _, self.query[key] = pair.partition("=")
            while line := await self._line():
                name, _, value = line.partition(b":")
                name = name.strip().lower()
                if name in _KEPT_HEADERS:
                    if name.decode() in self.headers or len(line) >= _MAX_KEPT_LINE_BYTES:
                        raise ValueError
                    self.headers[name.decode()] = _text(value)
            self.body_bytes = whole_number(self.headers.get("content-length", "0"))
        except ValueError:
            raise Refusal(400, "this is not HTTP, or a line of it is too long")
        if "transfer-encoding" in self.headers:
            raise Refusal(411, "a body needs a Content-Length")
        self.end_at = stream.consumed_bytes + self.body_bytes

    async def _line(self) -> bytes:
        """A line's start. Cookies can be long, and are of no use here."""
        line = piece = b""
        while not piece.endswith(b"\n"):
            piece = await self.stream.read_to_line_end()
            line += piece[: _MAX_KEPT_LINE_BYTES - len(line)]
            if self.stream.consumed_bytes > _MAX_HEAD_BYTES:
                raise Refusal(431, "the request's head is larger than 8 kB")
        return line if len(line) == _MAX_KEPT_LINE_BYTES else line.rstrip()


def _text(line: bytes) -> str:
    if line and max(line) > 0x7E:
        raise ValueError
    return line.decode().strip()


def whole_number(text: str) -> int:
    if not text.isdigit() or len(text) > 18:
        raise ValueError
    return int(text)


class Response:
    """`body` is text, something for JSON, or pieces whose `headers` say what they are."""

    def __init__(self, body: "Any", status: int = 200, headers: str = "") -> None:
        if isinstance(body, dict):
            body, headers = _members(body), JSON_HEADERS
        elif not headers:
            kind = "text/plain; charset=utf-8" if isinstance(body, str) else "application/json"
            body = ((body if isinstance(body, str) else json.dumps(body)).encode(),)
            headers = content_headers(kind, len(body[0]))
        self.pieces: Iterable[bytes] = body
        self.head = (
            "HTTP/1.1 %d %s\r\nServer: gleislink\r\nConnection: close\r\n"
            "Cache-Control: no-cache\r\nX-Content-Type-Options: nosniff\r\n"
            "X-Frame-Options: DENY\r\n%s\r\n"
            % (status, "OK" if status < 400 else "Refused", headers)
        ).encode()

    async def send(self, stream: "Stream", with_body: bool) -> None:
        try:
            await stream.write(self.head)
            for piece in self.pieces if with_body else ():
                await stream.write(piece)
            await stream.drain()
        finally:
            if hasattr(self.pieces, "close"):
                self.pieces.close()


def _members(value: "dict[str, Any]") -> "Iterator[bytes]":
    """An object's JSON in small pieces, since a board's heap may have no large gap."""
    text, separator = "{", ""
    for key, member in value.items():
        text += separator + json.dumps(key) + ":"
        separator = ","
        if isinstance(member, dict):
            yield text.encode()
            yield from _members(member)
            text = ""
        else:
            text += json.dumps(member)
        if len(text) > _PIECE_LETTERS:
            yield text.encode()
            text = ""
    yield (text + "}").encode()


def content_headers(kind: str, size_bytes: int) -> str:
    return "Content-Type: %s\r\nContent-Length: %d\r\n" % (kind, size_bytes)


def websocket_greeting(request: Request) -> bytes:
    key = request.headers.get("sec-websocket-key")
    if request.method != "GET" or not key:
        raise Refusal(400, "this path is for WebSockets")
    proof = binascii.b2a_base64(hashlib.sha1(key.encode() + _KEY_SUFFIX).digest()).strip()
    return (
        b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
        b"Sec-WebSocket-Accept: " + proof + b"\r\n\r\n"
    )
