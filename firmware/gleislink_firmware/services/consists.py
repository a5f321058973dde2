"""Drives the members of a consist, whoever commands it.

The hub hands over each command for a consist in place of queueing it, so the members' commands
keep its place in the order. The consist has the state that its first member reports.
"""

from gleislink.clock import ticks_diff
from gleislink.cs2 import record
from gleislink.errors import GleislinkError
from gleislink.viper import const
from gleislink_firmware.hub.port import Port
from gleislink_firmware.roster import LOCOMOTIVE
from gleislink_firmware.services.identity import is_from_bus, tell_links

TYPE_CHECKING = False
if TYPE_CHECKING:
    from gleislink_firmware.context import Context

_MAX_REMEMBERED = const(24)
_CONSISTS = const(0x2C00 >> 10)  # importing cs2.entries for this would keep it on the heap
_MAX_DEPTH = const(1)
_CONFIRMING_MS = const(5000)  # how long a slow station may take over all members
_ANSWERING_MS = const(700)  # and one that has nothing left to do
_ROUNDING = const(100)  # of a speed, by a decoder with 14 steps
_LEARNING_MS = const(1000)
_KINDS = (record.SYSTEM, record.SPEED, record.DIRECTION, record.FUNCTION)


class _Consist:
    def __init__(self, loc_id: int, name: str, now_ms: int) -> None:
        self.loc_id = loc_id
        self.name = name
        self.members: list[tuple[int, bool]] = []  # Loc-ID, and whether it faces backwards
        self.running = False  # as a whole, so no member may stop or turn alone
        self.forward, self.speed = True, 0  # while it runs
        self.asked_forward: bool | None = None  # until the first member has had time to confirm
        self.asked_ms = self.even_ms = now_ms
        self.expired = 0  # the queue's count, when that direction was asked for
        self.held_speed = 0  # it waits until the first member's direction is known
        self.was_nudged = False


class Consists(Port):
    name = "consists"

    def __init__(self, context: "Context") -> None:
        super().__init__(context.hub)
        self._context = context
        self._roster = context.roster()
        self._roster_changes = self._roster.changes
        self._known: dict[int, _Consist] = {}
        self._record = bytearray(record.SIZE)

    def start(self) -> None:
        self.hub.listen(self, _KINDS + tuple(kind | record.RESPONSE for kind in _KINDS))

    def _read(self, loc_id: int, depth: int = 0) -> "_Consist | None":
        for entry in list(self._roster.entries(LOCOMOTIVE, loc_id, True)):
            consist = _Consist(loc_id, entry["name"], self.hub.now_ms())
            for member in entry["members"]:
                found = [(member["uid"], False)]
                if member["uid"] >> 10 == _CONSISTS:  # a CS2's list may have one within another
                    inner = self._read(member["uid"], depth + 1) if depth < _MAX_DEPTH else None
                    found = inner.members if inner else []
                consist.members += [(uid, back != member["reversed"]) for uid, back in found]
            return consist
        return None

    def _follow_roster(self) -> None:
        """A train whose members have changed could no longer be stopped as a whole."""
        if self._roster_changes != self._roster.changes:
            for loc_id, old in list(self._known.items()):
                new = self._read(loc_id)
                if not (new and new.members == old.members):
                    if old.running:
                        self._stop(old, "was changed")
                    del self._known[loc_id]
            self._roster_changes = self._roster.changes

    def _find(self, loc_id: int) -> "_Consist | None":
        self._follow_roster()
        known = self._known
        if loc_id not in known and self._roster.has(loc_id):
            for other in list(known.values()) if len(known) >= _MAX_REMEMBERED else ():
                if not other.running:
                    del known[other.loc_id]
            consist = self._read(loc_id)
            if consist:
                known[loc_id] = consist
        return known.get(loc_id)

    def _send(self, kind: int, length: int, loc_id: int, argument: int) -> bool:
        record.fill(self._record, kind, self._context.hash, length, loc_id, argument)
        return self.hub.publish(self._record, self.source)  # one call less on a Pico's stack

    def take(self, command: "bytes | bytearray") -> bool:
        """Returns False if the station's queue had no room."""
        kind, length, loc_id = command[1], command[record.LENGTH_AT], record.loc_id(command)
        argument, word = command[9], record.word(command, 4)
        if kind & record.RESPONSE or (not kind and argument < record.EMERGENCY_STOP):
            return self.hub.commands.push(command)
        consist = self._known.get(loc_id)
        if not consist or (kind != record.SYSTEM and word):  # stopping never waits for the flash
            consist = self._find(loc_id)
        if not consist:  # a CS2 on the bus may know it
            return self.hub.commands.push(command)
        if kind in _KINDS[:3] and length > 4:
            self._drop_held(consist)
        if not consist.members or kind not in _KINDS:
            lacking = "decoder" if consist.members else "locomotives"
            self.hub.notify("the consist %s has no %s" % (consist.name, lacking))
            self._answer(command, True)
        elif not kind and argument != record.EMERGENCY_STOP:  # such as a decoder's speed steps
            self._answer(command, False)
        elif kind == record.SYSTEM:
            return self._to_all(consist, kind, 5, argument)
        elif kind == record.SPEED and length >= 6:
            return self._drive(consist, word)
        elif kind == record.DIRECTION and length >= 5 and 0 < argument <= record.TOGGLE_DIRECTION:
            return self._turn(consist, argument)
        else:  # functions and questions
            tail = word if length >= 6 else argument
            return self._send(kind, min(length, 6), consist.members[0][0], tail)
        return True

    def _to_all(self, consist: _Consist, kind: int, length: int, argument: int) -> bool:
        queued = True
        for member, _ in consist.members:
            queued = self._send(kind, length, member, argument) and queued
        return queued

    def _heading(self, consist: _Consist) -> "bool | None":
        lead, is_reversed = consist.members[0]
        if consist.expired != self.hub.commands.expired():  # it may never have gone out
            consist.asked_forward = None
        if consist.asked_forward is None and self.hub.layout.knows_direction(lead):
            return self.hub.layout.forward(lead) != is_reversed
        return consist.asked_forward

    def _turn(self, consist: _Consist, direction: int) -> bool:
        forward = direction == record.FORWARD
        if direction == record.TOGGLE_DIRECTION:
            heading = self._heading(consist)
            if heading is None:
                return self._to_all(consist, record.DIRECTION, 5, direction)
            forward = not heading
        consist.asked_forward = consist.forward = forward
        consist.asked_ms, consist.expired = self.hub.now_ms(), self.hub.commands.expired()
        for member, is_reversed in consist.members:
            direction = record.FORWARD if forward != is_reversed else record.REVERSE
            if not self._send(record.DIRECTION, 5, member, direction):
                consist.asked_forward = None
                self._stop(consist, "")
                return False
        return True

    def _drive(self, consist: _Consist, speed: int) -> bool:
        if not speed:
            return self._to_all(consist, record.SPEED, 6, 0)
        layout, forward = self.hub.layout, self._heading(consist)
        if forward is None:
            consist.held_speed, consist.was_nudged = speed, False
            consist.asked_ms, consist.expired = self.hub.now_ms(), self.hub.commands.expired()
            if self._send(record.DIRECTION, 4, consist.members[0][0], 0):
                return True
            self._drop_held(consist)
            return False
        for member, is_reversed in consist.members if consist.asked_forward is None else ():
            if not layout.knows_direction(member) or layout.forward(member) == (
                forward == is_reversed
            ):  # they would pull against each other
                if not self._turn(consist, record.FORWARD if forward else record.REVERSE):
                    return False
                break
        consist.running, consist.forward, consist.speed = True, forward, speed
        if self._to_all(consist, record.SPEED, 6, speed):
            return True
        self._stop(consist, "")
        return False

    def _release_held(self, consist: _Consist, direction: int) -> None:
        lead = consist.members[0][0]
        if consist.expired != self.hub.commands.expired():  # no reconnection may start it
            self._drop_held(consist)
        elif self.hub.commands.waiting():  # a toggle may be among them
            return
        elif self.hub.layout.knows_direction(lead):
            speed, consist.held_speed = consist.held_speed, 0
            self._drive(consist, speed)
        elif not (direction or consist.was_nudged):  # a 6021 tells it only in answer to a speed
            consist.was_nudged = True
            self._to_all(consist, record.SPEED, 6, 0)
            self._send(record.DIRECTION, 4, lead, 0)

    def _drop_held(self, consist: _Consist) -> None:
        if consist.held_speed:
            consist.held_speed, speed = 0, self.hub.layout.speed(consist.members[0][0])
            kind = record.SPEED | record.RESPONSE
            record.fill(self._record, kind, self._context.hash, 6, consist.loc_id, speed)
            tell_links(self.hub, self, self._record)

    def _stop(self, consist: _Consist, cause: str) -> None:
        """Under the consist's own name, so that its throttles and routes hear of it."""
        consist.running = False
        self._send(record.SYSTEM, 5, consist.loc_id, record.EMERGENCY_STOP)
        if cause:
            self.hub.notify("the consist %s has been stopped: it %s" % (consist.name, cause))

    def on_record(self, heard: bytearray) -> None:
        kind, length, loc_id = heard[1], heard[record.LENGTH_AT], record.loc_id(heard)
        sub_command = record.sub_command(heard)
        if not kind and sub_command in (record.HALT, record.EMERGENCY_STOP):
            for consist in self._known.values():
                is_member = any(member == loc_id for member, _ in consist.members)
                if sub_command == record.HALT or loc_id <= 0 or is_member:
                    self._drop_held(consist)
        if kind <= record.RESPONSE and sub_command != record.EMERGENCY_STOP:
            return
        for consist in self._known.values():
            if kind & record.RESPONSE:
                if consist.members and loc_id == consist.members[0][0]:
                    self._mirror(consist, heard)
                    if consist.held_speed and kind == record.DIRECTION | record.RESPONSE:
                        self._release_held(consist, heard[9])
            elif loc_id == consist.loc_id:
                if kind == record.SPEED and length >= 6:
                    consist.running = record.word(heard, 4) > 0
            elif length > 4 and kind != record.FUNCTION:
                for member, is_reversed in consist.members:
                    if member == loc_id:
                        self._on_member_command(consist, heard, is_reversed)

    def _on_member_command(self, consist: _Consist, command: bytearray, is_reversed: bool) -> None:
        if command[1] == record.SPEED and record.word(command, 4):
            # Somebody drives it by itself now, unless the station tells of our own speed.
            is_ours = abs(record.word(command, 4) - consist.speed) <= _ROUNDING
            consist.running &= is_ours and is_from_bus(self.hub)
            return
        if command[1] == record.DIRECTION:
            forward = consist.forward != is_reversed
            if command[9] in (0, record.FORWARD if forward else record.REVERSE):
                return
            consist.asked_forward = None
        if consist.running and self.hub.layout.speed(consist.loc_id):
            self._stop(consist, "")

    def _mirror(self, consist: _Consist, response: bytearray) -> None:
        told = self._copy_of(response)
        told[7], told[8] = consist.loc_id >> 8, consist.loc_id & 0xFF
        if told[1] == record.DIRECTION | record.RESPONSE and consist.members[0][1]:
            if record.FORWARD <= told[9] <= record.REVERSE:
                told[9] ^= record.FORWARD ^ record.REVERSE
        tell_links(self.hub, self, told)

    def _answer(self, command: "bytes | bytearray", refused: bool) -> None:
        """A refusal has the state of a locomotive at rest, or says that no decoder answered."""
        told, kind = self._copy_of(command), command[1]
        told[1] |= record.RESPONSE
        if refused and kind:
            told[12] = 0
            if kind == record.DIRECTION:
                told[record.LENGTH_AT], told[9] = 5, record.FORWARD
            elif kind != record.WRITE_CONFIG:
                told[record.LENGTH_AT] = 6
                if kind != record.READ_CONFIG:
                    told[9], told[10] = told[9] if kind == record.FUNCTION else 0, 0
        tell_links(self.hub, self, told)

    def _copy_of(self, original: "bytes | bytearray") -> bytearray:
        for at in range(record.SIZE):
            self._record[at] = original[at]
        return self._record

    def housekeep(self, now_ms: int) -> None:
        try:
            self._follow_roster()
        except GleislinkError:  # a damaged list; what is known stays
            self._roster_changes = self._roster.changes
        for consist in self._known.values():
            if self.hub.commands.waiting():
                consist.asked_ms = now_ms
            elif ticks_diff(now_ms, consist.asked_ms) > _CONFIRMING_MS:
                consist.asked_forward = None
            if consist.held_speed:
                self._release_held(consist, 0)
            if consist.held_speed and ticks_diff(now_ms, consist.asked_ms) > _LEARNING_MS:
                self.hub.notify("the consist %s needs a direction first" % consist.name)
                self._drop_held(consist)
            self._check_speeds(consist, now_ms)

    def _check_speeds(self, consist: _Consist, now_ms: int) -> None:
        """One member's speed may have been lost or refused."""
        hub, slowest, fastest = self.hub, record.MAX_SPEED, 0
        for member, _ in consist.members if consist.running else ():
            speed = hub.layout.speed(member)
            slowest, fastest = min(slowest, speed), max(fastest, speed)
        is_busy = hub.commands.waiting() or getattr(hub.station, "flying", None)
        if fastest <= slowest + (_ROUNDING if slowest else 0):
            consist.even_ms = now_ms
        elif ticks_diff(now_ms, consist.even_ms) > (_CONFIRMING_MS if is_busy else _ANSWERING_MS):
            self._stop(consist, "has a locomotive that does not run")


def create(context: "Context") -> Consists:
    return Consists(context)
