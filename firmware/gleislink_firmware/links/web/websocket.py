"""The frames of a WebSocket (RFC 6455), as far as the page needs them."""

from gleislink.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from gleislink_firmware.links.web.stream import Stream

TEXT = const(0x81)  # a frame's first byte: the final bit and the opcode
CLOSE = const(0x88)
_PING = const(0x89)
_PONG = const(0x8A)
_MASKED = const(0x80)
_TWO_LENGTH_BYTES = const(126)
_MAX_MESSAGE_BYTES = const(320)


def frame(first_byte: int, payload: bytes) -> bytes:
    size = len(payload)
    if size < _TWO_LENGTH_BYTES:
        return bytes((first_byte, size)) + payload
    return bytes((first_byte, _TWO_LENGTH_BYTES, size >> 8, size & 0xFF)) + payload


async def receive(stream: "Stream") -> str:
    """The next frame's text; none for a ping or a pong. Anything else raises ValueError."""
    first_byte, size = await stream.read(2)
    size -= _MASKED
    if first_byte not in (TEXT, _PING, _PONG) or not 0 <= size <= _TWO_LENGTH_BYTES:
        raise ValueError
    if size == _TWO_LENGTH_BYTES:
        size = int.from_bytes(await stream.read(2), "big")
    if size > _MAX_MESSAGE_BYTES:
        raise ValueError
    masked = await stream.read(4 + size)
    payload = bytes(masked[4 + at] ^ masked[at & 3] for at in range(size))
    if first_byte == _PING:
        stream.queue(frame(_PONG, payload))
    return payload.decode() if first_byte == TEXT else ""
