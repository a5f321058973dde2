"""Starts a Gleisbox and a Link S88 that have no controller to do it, and again after a power cut.

Both wait in their bootloaders and answer no ping until they are told to start. The track stays
off throughout: nothing here sends Go, and nothing writes firmware.
"""

from gleislink.clock import ticks_add, ticks_diff
from gleislink.cs2 import record
from gleislink.viper import const
from gleislink_firmware.hub.port import Port
from gleislink_firmware.services.identity import is_from_bus, tell_links

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.context import Context
    from gleislink_firmware.services.link_s88 import Links

_PING_PERIOD_MS = const(5000)
_ANSWER_MS = const(400)
_START_UP_MS = const(2000)  # what an MS2 allows before it pings
_UPDATE_MS = const(30_000)
_START_ALL_APPLICATIONS = b"\0\0\0\0\x11"
_SET_PROTOCOLS = const(0x08)  # a system command, with a bit each for MM, mfx and DCC
_ALL_PROTOCOLS = const(0x07)
_CONSISTS = const(0x2C00 >> 10)
_MAX_TURNING = const(16)
_ANSWER_HOUSEKEEPS = const(2)
_LINK_S88 = const(0x0040)
_GLEISBOX_TYPES = (0x0010, 0x0011)
_TRACK_PROCESSOR_TYPES = (0x0000, 0x0050) + _GLEISBOX_TYPES


def _serial_of(answer: bytearray) -> int:
    """The end of a device's UID; all of it would not fit a small integer."""
    return record.word(answer, 2)


class Waker(Port):
    name = "waker"

    def __init__(self, context: "Context") -> None:
        super().__init__(context.hub)
        self._context = context
        self._identity = context.port("identity")
        self._wakes_links = context.settings["s88.link"]
        chosen = context.settings["can.protocols"].lower()
        self._protocols = ("mm" in chosen) + 2 * ("mfx" in chosen) + 4 * ("dcc" in chosen)
        self._protocols_due = self._is_gleisbox = False
        self._record = bytearray(record.SIZE)
        self._start_all = record.make(record.BOOTLOADER, context.hash, _START_ALL_APPLICATIONS)
        self._due_ms = self._asked_at_ms = 0
        self._pinged = self._pinged_twice = False
        self._woken = self._asked_for_links = self._started_all = False
        self.awake = False
        self.starts = 0  # how often a track processor has turned up
        self._unanswered_wakes = self._serial = self._expired = 0
        self._links: Links | None = None  # the port that sets them up, once there is one
        self._turning: dict[int, int] = {}  # by Loc-ID, housekeeps left to confirm a direction

    def start(self) -> None:
        self.hub.listen(
            self,
            (
                record.PING | record.RESPONSE,
                record.BOOTLOADER,
                record.BOOTLOADER | record.RESPONSE,
                record.DIRECTION,
                record.DIRECTION | record.RESPONSE,
            )
            + ((record.SYSTEM,) if self._protocols else ()),
        )
        self._send_ping(self.hub.now_ms())

    def _ask(self, kind: int) -> None:
        record.fill(self._record, kind, self._context.hash, 0, 0, 0)
        self.hub.commands.push(self._record)  # no link is to see the board's own queries

    def _send_protocols(self) -> None:
        self._protocols_due = False
        data = bytes((0, 0, 0, 0, _SET_PROTOCOLS, self._protocols or _ALL_PROTOCOLS))
        self.publish(record.make(record.SYSTEM, self._context.hash, data))

    def _send_ping(self, now_ms: int) -> None:
        self._ask(record.PING)
        self._pinged = True
        self._due_ms = ticks_add(now_ms, _ANSWER_MS)
        if self._wakes_links and not (self._identity and self._identity.main_controller):
            self._ask(record.BOOTLOADER)
            self._asked_for_links, self._asked_at_ms = True, now_ms

    def on_record(self, received: bytearray) -> None:
        now_ms, kind, length = self.hub.now_ms(), record.kind(received), received[record.LENGTH_AT]
        if kind == record.SYSTEM:  # an MS2 sets its own choice with every Go
            if length == 6 and received[9] == _SET_PROTOCOLS and received[10] != self._protocols:
                self._protocols_due = self._is_gleisbox
        elif kind == record.DIRECTION | record.RESPONSE:
            self._turning.pop(record.loc_id(received), 0)
        elif kind == record.DIRECTION:
            loc_id = record.loc_id(received)
            if length > 4 and received[9] and loc_id >> 10 != _CONSISTS and self.starts:
                if loc_id > 0 and len(self._turning) < _MAX_TURNING and not is_from_bus(self.hub):
                    self._turning[loc_id] = _ANSWER_HOUSEKEEPS
        elif kind == record.BOOTLOADER:
            if (received[2] << 8 | received[3]) == self._context.hash:
                return
            if not length or record.loc_id(received):  # somebody else looks after the Links
                self._asked_for_links = False
                if self._links:
                    self._links.stand_back()
            if length > 5:
                # Somebody is writing firmware; starting the application now could ruin it.
                self._pinged = False
                self._due_ms = ticks_add(now_ms, _UPDATE_MS)
        elif length != 8:
            return
        elif kind == record.BOOTLOADER | record.RESPONSE:
            if self._asked_for_links and record.word(received, 6) == _LINK_S88:
                self._found_link(received, False)
            elif record.word(received, 6) in _GLEISBOX_TYPES:
                if not self.awake or _serial_of(received) == self._serial:  # not a second box
                    self._report_restart()
        elif record.word(received, 6) == _LINK_S88:
            if self._asked_for_links and self._started_all:  # perhaps before it had its id
                self._found_link(received, True)
        elif record.word(received, 6) in _TRACK_PROCESSOR_TYPES:
            if record.word(received, 6) in _GLEISBOX_TYPES:
                self._is_gleisbox = True
                if self._woken or (self._protocols and not self.awake):
                    self._send_protocols()
            self.starts += 0 if self.awake else 1
            self.awake, self._serial = True, _serial_of(received)
            if self._pinged or self._woken:
                self._due_ms = ticks_add(now_ms, _PING_PERIOD_MS)
            self._pinged = self._woken = False
            self._unanswered_wakes = 0

    def _report_restart(self) -> None:
        """Else a throttle would carry on from a speed and a direction that no train has."""
        layout = self.hub.layout
        if self.awake:
            self.awake = False
            self.hub.notify("the Gleisbox has restarted; the track is off")
        self._tell(record.SYSTEM, 5, 0, record.STOP)  # RailControl follows only the command
        self._tell(record.SYSTEM | record.RESPONSE, 5, 0, record.STOP)
        for loc_id in layout.locomotives():
            if layout.speed(loc_id):
                self._tell(record.SPEED | record.RESPONSE, 6, loc_id, 0)
            if not layout.forward(loc_id):
                self._tell(record.DIRECTION | record.RESPONSE, 5, loc_id, record.FORWARD)
            for number in range(32):
                if layout.function(loc_id, number):
                    self._tell(record.FUNCTION | record.RESPONSE, 6, loc_id, number << 8)

    def _tell(self, kind: int, length: int, target: int, argument: int) -> None:
        record.fill(self._record, kind, self._context.hash, length, target, argument)
        tell_links(self.hub, self, self._record)

    def _found_link(self, answer: bytearray, is_running: bool) -> None:
        self._links = self._links or self._context.add("services.link_s88")
        if self._links:
            self._links.set_up(record.data(answer)[:4], is_running)

    def is_restarting(self) -> bool:
        return not self.awake and self._unanswered_wakes < 2

    def _time_directions(self, are_lost: bool) -> None:
        turning = self._turning
        for loc_id in list(turning):
            turning[loc_id] -= 1
            if are_lost or turning[loc_id] < 0:
                del turning[loc_id]
                guard = self._context.port("lost_directions")
                if guard := guard or self._context.add("services.lost_directions"):
                    guard.add(loc_id)

    def housekeep(self, now_ms: int) -> None:
        expired, self._expired = self._expired, self.hub.commands.expired()
        if self._turning:
            self._time_directions(expired != self._expired)
        if self._protocols_due:  # not at once, or two boards that disagree would flood the bus
            self._send_protocols()
        if self._asked_for_links and ticks_diff(now_ms, self._asked_at_ms) > _ANSWER_MS:
            self._asked_for_links = False
            self._started_all = self._woken
        if ticks_diff(now_ms, self._due_ms) < 0:
            return
        if not self._pinged or (self.awake and not self._pinged_twice):
            self._pinged_twice = self._pinged  # a stall of our own can make one answer late
            self._send_ping(now_ms)
            return
        if self.awake or (self.starts and self._unanswered_wakes):
            self._ask(record.BOOTLOADER)  # only an answer shows that it has forgotten everything
        if self.awake:
            self.awake = False
            self.hub.layout.forget_power()
            self.hub.notify("the Gleisbox no longer answers; waking it")
        if self._turning:
            self._time_directions(True)
        self.publish(self._start_all)
        self._pinged, self._woken, self._started_all = False, True, True
        self._unanswered_wakes += 1
        self._due_ms = ticks_add(now_ms, _START_UP_MS)

    def fault(self) -> str:
        return "silent_station" if self._unanswered_wakes > 1 else ""

    def status(self) -> "dict[str, Any]":
        return {"awake": self.awake}


def create(context: "Context") -> Waker:
    return Waker(context)
