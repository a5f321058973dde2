"""One WiThrottle connection: its lines in and out, the heartbeat, power and turnouts.

Changes are not queued. What the client was last told is compared with the layout state whenever
its socket has room, so a slow phone gets the present and not a backlog.
"""

import gleislink
from gleislink.clock import ticks_diff
from gleislink.cs2 import record
from gleislink.errors import FieldError, GleislinkError
from gleislink.heap import note_shortage
from gleislink.viper import const
from gleislink_firmware.links.tcp_server import TcpClient
from gleislink_firmware.links.withrottle.throttles import (
    ENTRY,
    FIELD,
    Throttles,
    as_text,
    listed_address,
    number_in,
)
from gleislink_firmware.loading import load_if_room
from gleislink_firmware.roster import LOCOMOTIVE, NO_ENTRY, ROUTE, unload_reading
from gleislink_firmware.services.controls import CONFIRMATIONS, MAX_ACCESSORY, accessory_number

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from gleislink_firmware.interfaces import Socket
    from gleislink_firmware.links.withrottle import WiThrottleLink
    from gleislink_firmware.links.withrottle.extras import Extras

MAX_LINE_BYTES = const(256)
_FIRST_NOT_ASCII = const(0x80)
_MAX_WAITING = const(128)  # answers; past that the client is not reading
_WRITE_BYTES = const(512)
_WORK_MS = const(2)  # of reading the roster at a stretch
_GRACE_PERCENT = const(110)
_PROBE_MS = const(10_000)
_NO_MEMORY = "the board is short of memory"
_POWER_LINES = ("PPA2\n", "PPA0\n", "PPA1\n", "PPA1\n", "PPA0\n")  # by the layout's power state
_TURNOUT_LABELS = "PTT]\\[Turnouts}|{Turnout]\\[Closed}|{2]\\[Thrown}|{4]\\[Unknown}|{1\n"
_EXTRAS_BYTES = const(4000)
_PLAIN_KINDS = ("sweiche", "hp01", "rot_gruen")  # how the commonest of them end
_PLAIN_FIELDS = const(6)


def _text_of(line: bytes) -> str:
    """Only a phone's name is ever more than ASCII, so the decoders are seldom loaded."""
    if not line or max(line) < _FIRST_NOT_ASCII:
        return line.decode()
    try:
        from gleislink.text import decode_line
    except MemoryError:  # the lines after this one must not be lost
        return bytes(byte for byte in line if byte < _FIRST_NOT_ASCII).decode()
    return decode_line(line)


class Session(TcpClient):
    def __init__(self, link: "WiThrottleLink", socket: "Socket", host: str) -> None:
        super().__init__(link, socket, host)
        self._link = link
        self.hub = hub = link.hub
        self.context = context = link.context
        self.controls = context.controls()
        self._roster = context.roster()
        self._throttles = Throttles(self)
        self._period_s: int = context.settings["withrottle.heartbeat_s"]
        self.device_id = ""
        self._watched = self._silenced = False
        self._heard_ms = self._probed_ms = self._listed_ms = hub.now_ms()
        self._chunk = bytearray(MAX_LINE_BYTES)
        self._partial = self._outbox = b""
        self._waiting: list[Any] = []  # texts, and generators of texts
        self._power_line = _POWER_LINES[hub.layout.power()]
        self._power_awaited = self._power_due = False
        self._changed_turnouts = bytearray(2 * MAX_ACCESSORY // 8)  # a bit for each Loc-ID
        self._turnouts_due = self._lists_due = False
        self._turnout_prefix = ""
        self._extras: Extras | None = None
        self._roster_changes = self._roster.changes
        self.say("VN2.0\nHTgleislink\nHtgleislink %s\n" % gleislink.__version__)
        self.say(self._lists())
        self.say("%s*%d\n" % (self._power_line, self._period_s))
        hub.listen(link, CONFIRMATIONS)

    def say(self, text: "str | Iterator[str]") -> None:
        if len(self._waiting) <= _MAX_WAITING:  # else tick() drops the client
            self._waiting.append(text)

    def alert(self, text: str) -> None:
        if len(self._waiting) < _MAX_WAITING // 2:  # the board's log has them all
            self.say("HM%s\n" % as_text(text))

    def read(self) -> "int | None":
        count = self.readinto(self._chunk, MAX_LINE_BYTES)
        if count:
            self._heard_ms = self._probed_ms = self.hub.now_ms()
            self._silenced = False
            lines = (self._partial + bytes(self._chunk[:count])).replace(b"\r", b"\n").split(b"\n")
            self._partial = lines.pop()[: MAX_LINE_BYTES + 1]
            for line in lines:
                if len(line) > MAX_LINE_BYTES:
                    self._link.ignored_lines += 1
                elif not self.ended and (text := _text_of(line).strip()):
                    self._handle(text)
            if not self.full:
                self.flush()
        return count

    def _handle(self, line: str) -> None:
        try:
            if line[:1] == "M":  # line[0] would keep any letter on a board's heap for ever
                self._throttles.handle(line)
            elif line[:1] == "N":
                self.say("*%d\n" % self._period_s)
            elif line in ("*", "*+", "*-"):
                self._watched = self._watched if line == "*" else line == "*+"
            elif line.startswith("HU"):
                self._identify(line[2:])
            elif line in ("PPA0", "PPA1"):
                self._power_awaited = True
                self.require(self.controls.set_power(line == "PPA1"))
            elif line.startswith("PTA"):
                self._set_turnout(line[3:4], line[4:])
            elif line.startswith("PRA"):
                self._need_extras().set_route(line[4:])
            elif line == "Q":
                self._throttles.release_all()
                self.flush()
                self.close()
            else:
                self._link.ignored_lines += 1
        except GleislinkError as error:
            self._link.ignored_lines += 1
            self.alert(str(error))
        except MemoryError:  # the next line may be a Stop
            note_shortage(self.hub.log, "withrottle", "refused a command")
            self.alert(_NO_MEMORY)

    def require(self, was_queued: bool) -> None:
        if not was_queued:
            raise FieldError("the station is too busy; try again")

    def _identify(self, device_id: str) -> None:
        """A phone that reconnects would otherwise leave its old socket taken."""
        self.device_id = device_id
        for other in self._link.clients:
            if device_id and other is not self and other.device_id == device_id:
                other.close()

    def _need_extras(self) -> "Extras":
        code = load_if_room("gleislink_firmware.links.withrottle.extras", _EXTRAS_BYTES)
        self._extras = extras = self._extras or code.Extras(self)
        return extras

    def turnout_state(self, loc_id: int) -> str:
        position = self.hub.layout.accessory(loc_id)
        return "1" if position < 0 else "2" if position & 1 else "4"

    def _set_turnout(self, action: str, name: str) -> None:
        name, _, suffix = name.partition(".")
        prefix = name.rstrip("0123456789")
        number = number_in(name[len(prefix) :], "turnout")
        if action not in ("C", "T", "2"):
            raise FieldError("a turnout is closed (C), thrown (T) or toggled (2)")
        self._turnout_prefix = as_text(prefix[:8])
        if suffix or self._extras:
            self.require(self._need_extras().set_turnout(action, number, suffix))
            return
        loc_id = self.controls.accessory_id(number)
        closes = self.turnout_state(loc_id) != "2" if action == "2" else action == "C"
        self.require(self.controls.throw(loc_id, record.GREEN if closes else record.RED))

    def _lists(self) -> "Iterator[str]":
        count = 0
        for loc_id, _, _ in self._roster.stored(LOCOMOTIVE):
            count += loc_id != NO_ENTRY
            yield ""
        yield "RL%d" % count
        for entry in self._roster.locomotives(brief=True):
            address = listed_address(self.controls, entry["uid"])
            name = entry["name"] or "%s %d" % (entry["protocol"].upper(), entry["address"])
            if "twin" in entry and not entry["name"]:  # apps keep their roster by name
                name += " (%d)" % (entry["twin"] + 1)
            fields = (as_text(name), str(address), "L" if address > 127 else "S")
            yield ENTRY + FIELD.join(fields)
        yield "\n" + _TURNOUT_LABELS
        start, self._extras = "PTL", None
        for entry in self._roster.accessories():
            number = self.controls.number_of(entry["uid"])
            is_plain = len(entry) == _PLAIN_FIELDS and entry["kind"].endswith(_PLAIN_KINDS)
            if is_plain and number and entry["name"]:
                fields = (str(number), as_text(entry["name"]), self.turnout_state(entry["uid"]))
                yield start + ENTRY + FIELD.join(fields)
            else:
                yield start + self._need_extras().turnout_rows(entry)
            start = ""
        yield "" if start else "\n"
        if any(number != NO_ENTRY for number, _, _ in self._roster.stored(ROUTE)):
            yield from self._need_extras().route_list()
        unload_reading()

    def on_record(self, response: bytearray) -> None:
        kind, loc_id = record.kind(response) & ~record.RESPONSE, record.loc_id(response)
        if kind == record.ACCESSORY:
            if response[10] and accessory_number(loc_id):
                self._changed_turnouts[(loc_id & 0xFFF) >> 3] |= 1 << (loc_id & 7)
                self._turnouts_due = True
        elif kind != record.SYSTEM:
            self._throttles.on_changed(loc_id)
        else:
            sub_command = record.sub_command(response)
            if sub_command in (record.STOP, record.GO):
                self._power_due = self._power_awaited
            elif sub_command in (record.HALT, record.EMERGENCY_STOP):
                self._throttles.on_stopped(0 if sub_command == record.HALT else loc_id)

    def _turnout_changes(self) -> "Iterator[str]":
        changed = self._changed_turnouts
        for at, bits in enumerate(changed):
            if bits:
                changed[at] = 0
                for bit in range(8):
                    if bits >> bit & 1:
                        yield self._turnout_lines(record.MM_ACCESSORY + at * 8 + bit)
            elif not at & 63:
                yield ""

    def _turnout_lines(self, loc_id: int) -> str:
        lines = self._extras.turnout_lines(loc_id) if self._extras else ""
        if number := self.controls.number_of(loc_id):
            start = "PTA" + self.turnout_state(loc_id)
            lines += "%s%d\n" % (start, number)
            if self._turnout_prefix:  # the client knows its turnouts by such names
                lines += "%s%s%d\n" % (start, self._turnout_prefix, number)
        return lines

    def tick(self, now_ms: int) -> None:
        if len(self._waiting) > _MAX_WAITING:
            self.hub.log.add("withrottle: %s does not read its answers; dropped" % self.host)
            self.close()
            return
        silent_ms = ticks_diff(now_ms, self._heard_ms)
        if self._watched and not self._silenced:
            if 0 < self._period_s * 10 * _GRACE_PERCENT < silent_ms:
                self._silenced = True
                if self._throttles.stop_all():
                    self.hub.log.add("withrottle: %s is silent; its trains stop" % self.host)
                    self.alert("No heartbeat: your locomotives were stopped")
        if not (self._waiting or self._outbox):
            self._report(now_ms)
        if (self._waiting or self._outbox) and not self.full:
            self.flush()

    def _report(self, now_ms: int) -> None:
        power_line = _POWER_LINES[self.hub.layout.power()]
        if power_line != self._power_line or self._power_due:
            self._power_line, self._power_awaited, self._power_due = power_line, False, False
            self.say(power_line)
        self._throttles.report(now_ms)
        if self._turnouts_due:
            self._turnouts_due = False
            self.say(self._turnout_changes())
        if self._extras:
            self._extras.report_routes()
        retries = self._lists_due and ticks_diff(now_ms, self._listed_ms) > _PROBE_MS
        if retries or self._roster_changes != self._roster.changes:
            self._roster_changes, self._lists_due = self._roster.changes, False
            self.say(self._lists())
        if ticks_diff(now_ms, self._probed_ms) > _PROBE_MS:
            self._probed_ms = now_ms  # only by sending does TCP learn that a phone is gone
            self.say("*%d\n" % self._period_s)

    def send(self) -> bool:
        started_ms = self.hub.now_ms()
        while self._waiting and len(self._outbox) < _WRITE_BYTES:
            self._outbox += self._next_text().encode()
            if ticks_diff(self.hub.now_ms(), started_ms) >= _WORK_MS:
                break
        if self._outbox:
            self._outbox = self._outbox[self.write(self._outbox, 0, len(self._outbox)) or 0 :]
        return not self._outbox

    def _next_text(self) -> str:
        if isinstance(self._waiting[0], str):
            return self._waiting.pop(0)
        try:
            return next(self._waiting[0])
        except StopIteration:
            self._waiting.pop(0)
            return ""
        except GleislinkError as error:  # a damaged roster must not stop driving
            self._waiting.pop(0)
            return "\nHM%s\n" % error
        except MemoryError:
            self._waiting.pop(0)
            self._lists_due, self._listed_ms = True, self.hub.now_ms()
            note_shortage(self.hub.log, "withrottle", "put off sending its lists")
            return "\n"

    def on_ended(self) -> None:
        self._throttles.stop_all()

    def on_closed(self) -> None:
        if not self._link.clients:
            self.hub.listen(self._link, ())
