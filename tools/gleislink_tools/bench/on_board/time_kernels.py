"""Prints the nanoseconds that one call of each kernel takes."""

from gleislink.clock import ticks_diff, ticks_us
from gleislink.crc import crc8, crc16
from gleislink.cs2.framing import Framer
from gleislink_firmware.hub.commands import CommandQueue
from gleislink_firmware.hub.journal import Journal, Reader
from gleislink_firmware.hub.layout import LayoutState

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_CALLS = 200
_SPEED_RESPONSE = 9

record = bytearray(b"\x00\x09\x47\x11\x06\x00\x00\x40\x05\x01\xe0\x00\x00")
out = bytearray(13)
layout, commands, framer = LayoutState(), CommandQueue(), Framer(13, True)
# Without its casts the journal takes a cell for each byte, so it needs more of them.
journal = Journal(1024)
reader = Reader(journal, 2)


def time_ns(call: "Callable[[], object]") -> int:
    started_us = ticks_us()
    for _ in range(_CALLS):
        call()
    return ticks_diff(ticks_us(), started_us) * 1000 // _CALLS


for name, kernel in (
    ("Journal.append", lambda: journal.append(record, 1)),
    ("Reader.take", lambda: reader.take(out, 13)),
    ("LayoutState.feed", lambda: layout.feed(record, _SPEED_RESPONSE)),
    ("CommandQueue.push", lambda: commands.push(record)),
    ("CommandQueue.peek", lambda: commands.peek(out)),
    ("Framer.feed and next", lambda: framer.feed(record, 13) and framer.next(out)),
    ("crc8 of 13 bytes", lambda: crc8(record, 13, 0)),
    ("crc16 of 13 bytes", lambda: crc16(record, 13, 0)),
):
    print("%s=%d" % (name, time_ns(kernel) - time_ns(lambda: None)))
print("done")
