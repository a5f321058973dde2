"""Gets commands to a DiMAX, which acknowledges few of them but complains of a wrong XOR.

So a probe follows them: the log-off of an address that is not in use, which changes nothing and is
answered. Any complaint would have come before that answer. After a complaint, damage that may have
been one, or no answer, all unconfirmed commands go again in their order; each sets a state, so a
repeat does no harm.

Without a probe, a command counts as confirmed when no complaint has come for a moment. One that
has lost a byte then draws its complaint only when more bytes follow, so the last confirmed command
is repeated too. Nothing here allocates.
"""

from gleislink.clock import ticks_add, ticks_diff
from gleislink.dimax import codes
from gleislink.dimax.framing import seal
from gleislink.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.settings import Settings

_SLOTS = const(7)  # the last confirmed command, then the window
BRAKE_WINDOW = const(4)  # the rest is for Stop and Halt
_FRAME_BYTES = const(7)
_ROUNDS = const(24)
_ROUNDS_A_SILENCE = const(3)
_RECOVERY_MS = const(10)  # for the station to finish complaining
SURE_STOP = b"\x11" * 10  # it outlasts any unfinished command, and any two of its bytes are a stop
_PADDING = bytes(10)  # no command has the header 0
_PROBE_MS = const(80)
_PROBED_ADDRESS = const(10230)  # and those below, in turn, so that a late answer proves nothing
_PROBED_ADDRESSES = const(32)  # more than a command can have rounds
_SUSPICION_MS = const(60_000)


def build(frame: bytearray, header: int, first: int = 0, rest: int = 0) -> int:
    """Write a command whose data is the 16 bits `first`, then `rest`. Returns its size."""
    at = size = (header >> 5) + 2
    frame[0], frame[2], frame[3] = header, first >> 8, first & 0xFF
    while at > 4:
        at -= 1
        frame[at] = rest & 0xFF
        rest >>= 8
    return seal(frame, 0, size)


class Slot:
    """A command under way. The link does not look at `purpose`."""

    def __init__(self) -> None:
        self.buffer = bytearray(_FRAME_BYTES)
        self.frame: bytes | bytearray = self.buffer
        self.size = self.due_ms = 0
        self.purpose: Any = 0
        self.repeatable = self.sent = False


class Link:
    """It calls its station's on_confirmed(slot, is_proved) and on_unconfirmed(slot)."""

    def __init__(self, station: "Any", settings: "Settings") -> None:
        self.count = self.repeated = 0
        self.answers_probes = False  # the station has done so at least once
        self.recovering = False
        self._station = station
        self._slots = [Slot() for _ in range(_SLOTS)]
        self.last = self._slots[0]  # the last confirmed command
        self._answer_ms: int = settings["dimax.answer_ms"]
        self._line_check: str = settings["dimax.line_check"]
        self._suspicious = False
        self._damage_ms = self._rounds = 0
        self._frame = bytearray(_FRAME_BYTES)
        self._probe_address = self._probed_count = self._probe_ms = self._probe_turn = 0

    def write(self, header: int, first: int, rest: int) -> bool:
        """For what has an answer of its own, or none."""
        size = build(self._frame, header, first, rest)
        return self._station.uart.write(self._frame, 0, size)

    def pad(self, attempt: int) -> None:
        """A station that is out of step would misread the same bytes in the same way each time."""
        self._station.uart.write(_PADDING, 0, len(_PADDING) - attempt % 3)

    def send(self, header: int, first: int, rest: int, purpose: "Any") -> None:
        frame = self._slots[1 + self.count].buffer
        build(frame, header, first, rest)
        self.send_frame(frame, (header >> 5) + 2, purpose)

    def send_frame(self, frame: "bytes | bytearray", size: int, purpose: "Any") -> None:
        self.count += 1
        slot = self._slots[self.count]
        slot.frame, slot.size, slot.purpose = frame, size, purpose
        slot.repeatable = True
        self._transmit(slot)
        if not self._probe_address:
            self.probe()

    def _transmit(self, slot: Slot) -> None:
        if self._suspicious and slot.frame[0] == codes.TRACK_OFF:
            slot.sent = self._station.uart.write(SURE_STOP, 0, len(SURE_STOP))
        else:
            slot.sent = self._station.uart.write(slot.frame, 0, slot.size)
        slot.due_ms = ticks_add(self._station.hub.now_ms(), self._answer_ms + slot.size // 4)
        if not slot.sent:
            self.recovering = True

    def probe(self) -> None:
        station, check = self._station, self._line_check
        self._probe_address = 0
        if check == "always" or (self._suspicious and check != "never"):
            if not (self.recovering or (station.requests and station.is_programming())):
                self._probe_turn = (self._probe_turn + 1) % _PROBED_ADDRESSES
                address = _PROBED_ADDRESS - self._probe_turn
                while address in station.locomotives:
                    address -= _PROBED_ADDRESSES
                self.write(codes.ANNOUNCE, address, 0)
                self._probe_address, self._probed_count = address, self.count
                self._probe_ms = ticks_add(station.hub.now_ms(), self._answer_ms + _PROBE_MS)

    def take_answer(self, address: int) -> None:
        if address and address == self._probe_address:
            self._probe_address = self._rounds = 0
            self.answers_probes = True
            for _ in range(self._probed_count):
                self._station.on_confirmed(self._take(), True)
            self.forget_last()
            if self.count:
                self.probe()

    def never_repeat(self, header: int, address: int = -1) -> None:
        """For commands that something newer has overruled; `address` narrows them down."""
        for slot in self._slots:
            if slot.frame[0] == header:
                if address < 0 or address == slot.frame[2] << 8 | slot.frame[3]:
                    slot.repeatable = False

    def give_way(self, address: int) -> None:
        """A handheld has taken that locomotive, before or after our commands for it."""
        for slot in self._slots:
            if codes.DRIVE <= slot.frame[0] <= codes.FUNCTION:
                if address == slot.frame[2] << 8 | slot.frame[3]:
                    slot.repeatable = slot.sent = False

    def forget_last(self) -> None:
        self.last.repeatable = False

    def is_echo(self, frame: bytearray, size: int) -> bool:
        """It is not known whether a station reflects our own commands too."""
        for index in range(self.count + 1 if self.count else 0):
            slot, at = self._slots[index], 0
            while at < size == slot.size and slot.frame[at] == frame[at]:
                at += 1
            if at == size:
                return True
        return False

    def complain(self, certain: bool) -> None:
        """`certain` is for a complaint; other damage matters only while one could be due."""
        self._suspicious = True
        self._damage_ms = self._station.hub.now_ms()
        if self.count or (certain and self.last.repeatable):
            self._probe_address = 0
            self.recovering = True

    def keep_time(self, now_ms: int) -> None:
        station = self._station
        if self.recovering:
            if not 0 <= ticks_diff(now_ms, self._damage_ms) < _RECOVERY_MS:
                if not station.uart.backlog_bytes() and station.uart.clear_to_send():
                    self._repeat()
        elif self._probe_address and self.answers_probes:
            if ticks_diff(now_ms, self._probe_ms) > 0:
                self._probe_address = 0
                if self.count:
                    self._rounds += _ROUNDS_A_SILENCE - 1
                    self.complain(True)
        elif self.count:
            if station.uart.backlog_bytes() and not station.uart.clear_to_send():
                for slot in self._slots:  # they may not have left yet
                    slot.due_ms = ticks_add(now_ms, self._answer_ms)
            # Unless the line is quiet, a complaint may be half-way here.
            while self.count and not station.framer.waiting_bytes():
                if ticks_diff(now_ms, self._slots[1].due_ms) < 0:
                    break
                self._rounds = self._probe_address = 0
                station.on_confirmed(self._take(), False)
        elif self._suspicious:
            self._suspicious = ticks_diff(now_ms, self._damage_ms) < _SUSPICION_MS

    def _take(self) -> Slot:
        slots = self._slots
        free = slots[0]
        for index in range(_SLOTS - 1):
            slots[index] = slots[index + 1]
        slots[-1] = free
        self.count -= 1
        self.last = slots[0]
        return self.last

    def _repeat(self) -> None:
        self.recovering = False
        self._rounds += 1
        if self._rounds > _ROUNDS:
            self.abandon()
            self._station.doubt_line()
            return
        if self._rounds > 1:
            self.pad(self._rounds)
        for index in range(self.count + 1):
            slot = self._slots[index]
            if slot.repeatable:
                self.repeated += 1
                self._transmit(slot)
            else:
                slot.sent = False  # so the station does not report it as done
        self.probe()

    def abandon(self) -> None:
        self.recovering = False
        self._rounds = self._probe_address = 0
        while self.count:
            self._station.on_unconfirmed(self._take())
        self.forget_last()
