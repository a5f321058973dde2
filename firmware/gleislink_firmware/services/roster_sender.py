"""The work of roster_server.py: takes requests for lists, and sends the answers."""

import sys

from gleislink.clock import ticks_add, ticks_diff
from gleislink.cs2 import record
from gleislink.errors import GleislinkError
from gleislink.heap import note_shortage, require_room
from gleislink.viper import const
from gleislink_firmware.loading import load, unload
from gleislink_firmware.services.identity import is_from_bus, tell_links

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Generator

    from gleislink_firmware.context import Context
    from gleislink_firmware.services.roster_server import RosterServer

_FILES = {
    b"loks": "lokomotive.cs2",
    b"mags": "magnetartikel.cs2",
    b"fs": "fahrstrassen.cs2",
    b"gbs": "gleisbild.cs2",
    b"gbs-": "gleisbildseite",
    b"lokstat": "lokomotive.sr2",
    b"magstat": "magnetartikel.sr2",
    b"gbsstat": "gleisbild.sr2",
    b"fsstat": "fahrstrassen.sr2",
    b"verb": "",  # Märklin's program introduces itself, and a CS2 only acknowledges that
}
_LISTS = (b"loks", b"mags", b"fs")  # sent again when they change
_MS2_REQUESTS = {b"lokliste": 0, b"loknamen": 1, b"maginfo": 1, b"lokinfo": 2}  # frames to follow
_MS2_FOURTH_LETTERS = (0x6C, 0x6E, 0x69)  # of those alone; to look at one allocates nothing
_GRACE_MS = const(100)  # a real CS2 acknowledges within 30 ms
_MAX_WAITING = const(12)
_FRAMES_A_TICK = const(8)  # what an ESP32's serial line carries
_PREPARING_COST = const(2)  # a step of compressing, in frames
_SENDER = "gleislink.cs2.stream_sender"
_FRAMES = "gleislink.cs2.stream_frames"
_TEXTS = (
    "gleislink_firmware.services.cs2_files",
    "gleislink_firmware.services.ms2_lists",
    "gleislink_firmware.services.cs2_states",
    "gleislink.cs2.entries",
    "gleislink.cs2.addresses",
    "gleislink.cs2.symbols",
)
_COMPRESSING_BYTES = const(10_000)
_SENDING_BYTES = const(3000)
_RETRY_MS = const(2000)
_MAX_RETRIES = const(15)  # by then the program has stopped waiting


class _Request:
    """`data` is that of all its frames. One with none is a change that nobody has asked for."""

    def __init__(self, name: bytes, data: bytes, hash: int = 0, from_bus: bool = False) -> None:
        self.name, self.data, self.hash, self.from_bus = name, data, hash, from_bus

    def is_whole(self) -> bool:
        return len(self.data) > 8 * _MS2_REQUESTS.get(self.name, 0)

    def repeats(self, other: "_Request") -> bool:
        if self.name != other.name or self.data != other.data or self.from_bus != other.from_bus:
            return False
        return self.hash == other.hash or self.name in _FILES  # whose stream is for everybody


class Sender:
    def __init__(self, context: "Context", port: "RosterServer") -> None:
        self._context, self._port, self.hub = context, port, context.hub
        self._identity = context.port("identity")
        self._roster = context.roster()
        self._waiting: list[_Request] = []
        self._unfinished: _Request | None = None
        self._start_at_ms = 0
        self._stream: Generator[bytes, None, None] | None = None
        self._stream_changes = self._roster.changes
        self._retries = 0

    def close(self) -> None:
        self._waiting.clear()
        self._end_stream()

    def _end_stream(self) -> None:
        if self._stream:
            self._stream.close()
        self._stream = None

    def on_record(self, received: bytearray) -> None:
        hash, identity = received[2] << 8 | received[3], self._identity
        is_request, from_bus = not received[1] & record.RESPONSE, is_from_bus(self.hub)
        if identity.controller and not from_bus and received[8] in _MS2_FOURTH_LETTERS:
            return  # a program is asking the MS2 that is there
        data = record.data(received)
        name = b"gbs-" if data[:4] == b"gbs-" else data.split(b"\0")[0]
        if is_request:
            self._on_request(_Request(name, data + bytes(8 - len(data)), hash, from_bus))
        elif not from_bus:  # RailControl answers too, as a secondary controller
            return
        elif name in _FILES:
            identity.note_controller(True)
        else:  # an MS2 answers for itself
            begun = self._waiting[:1] if self._stream else []
            self._waiting = [one for one in self._waiting if one.name in _FILES or one in begun]

    def _on_request(self, request: _Request) -> None:
        earlier = self._unfinished
        if earlier and earlier.hash == request.hash and request.name not in _MS2_REQUESTS:
            earlier.data += request.data
            request = earlier
        if not request.is_whole():
            self._unfinished = request
            return
        if request is earlier:
            self._unfinished = None
        may_have_files = self._identity.leads_bus or not request.from_bus
        if request.name in _MS2_REQUESTS or (request.name in _FILES and may_have_files):
            self._queue(request)

    def _queue(self, request: _Request) -> None:
        if not self._waiting:
            self.hub.set_idle(self._port, False)
            self._start_at_ms = ticks_add(self.hub.now_ms(), _GRACE_MS)
        if any(map(request.repeats, self._waiting[1 if self._stream else 0 :])):
            return
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.append(request)
        else:
            self.hub.log.add("roster: too many lists were asked for at once")

    def send_changes(self) -> None:
        for name in self._port.read:
            self._queue(_Request(name, b""))

    def is_busy(self) -> bool:
        return bool(self._waiting)

    def unload_helpers(self) -> None:
        for module in _TEXTS:
            unload(module)
        if sys.platform == "rp2":  # no other port frees viper code
            unload(_SENDER)
            unload(_FRAMES)

    def tick(self, now_ms: int) -> None:
        try:
            self._serve(now_ms)
        except MemoryError:
            self._put_off(now_ms)
        except GleislinkError as error:  # a damaged list; the others can still be sent
            self.hub.log.add("roster: %s" % error)
            self._finish()

    def _put_off(self, now_ms: int) -> None:
        """The list then starts afresh, as it does after a change."""
        self._end_stream()
        self._start_at_ms = ticks_add(now_ms, _RETRY_MS)
        self._retries += 1
        outcome = "put off sending a list"
        if self._retries > _MAX_RETRIES:
            self._waiting.clear()
            self._retries, outcome = 0, "gave up sending a list"
        note_shortage(self.hub.log, self._port.name, outcome)

    def _serve(self, now_ms: int) -> None:
        if not self._waiting:
            self.hub.set_idle(self._port, True)
        elif self._identity.main_controller:
            self.close()
        elif self._roster.writing and not self._waiting[0].data:
            self._end_stream()  # it is about to be out of date, and the writer needs the heap
        elif self._stream and self._stream_changes == self._roster.changes:
            self._send_some(self._stream, self._waiting[0])
        elif self._stream or ticks_diff(now_ms, self._start_at_ms) >= 0:
            self._end_stream()
            require_room(_SENDING_BYTES)
            self._stream_changes = self._roster.changes
            self._stream = self._records(self._waiting[0])

    def _records(self, request: _Request) -> "Generator[bytes, None, None]":
        context, name = self._context, request.name
        frames = load(_FRAMES)
        if request.data:
            kind = record.CONFIG_REQUEST | record.RESPONSE
            yield record.make(kind, context.hash, request.data[-8:])
        if name in _MS2_REQUESTS:
            text = load(_TEXTS[1]).answer_text(context, name, request.data[8:])
            yield from frames.frames_of(request.hash, text)
        elif _FILES[name]:
            text = load(_TEXTS[0]).file_text(context, _FILES[name])
            header, is_unasked = b"", not request.data
            try:
                require_room(_COMPRESSING_BYTES)
                sender = None if self._retries else load(_SENDER)
            except MemoryError:  # it then takes three times as long, but arrives
                sender = None
            if sender:
                stream = sender.stream_records(context.hash, text, True, is_unasked)
            else:
                stream = frames.frames_of(context.hash, text, frames.store, is_unasked)
            for frame in stream:
                if frame and not header:
                    header = record.data(frame)[:6]
                    if is_unasked and self._port.read[name] == header:
                        return  # the change was to another list
                yield frame
            if name in _LISTS:
                self._port.read[name] = header

    def _send_some(self, stream: "Generator[bytes, None, None]", request: _Request) -> None:
        budget = _FRAMES_A_TICK
        if request.from_bus and self.hub.commands.waiting() >= _FRAMES_A_TICK:
            return  # driving must not queue behind a list
        for frame in stream:
            if frame and request.from_bus:
                self._port.publish(frame)
            elif frame:
                tell_links(self.hub, self._port, frame)
            budget -= 1 if frame else _PREPARING_COST
            if budget <= 0:
                return
        self._port.served += 1
        self._finish()

    def _finish(self) -> None:
        self._stream = None
        self._waiting.pop(0)
        self._start_at_ms = self.hub.now_ms()
        self._retries = 0
