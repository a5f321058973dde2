"""Starts and ends routes, for throttles, programs and contacts.

A route that is ended early stops the trains that it has set moving, since nothing else would.
Steps are taken only in tick(), by when every earlier Stop has been heard.
"""

from gleislink.clock import ticks_diff
from gleislink.cs2 import automation, record
from gleislink.errors import GleislinkError, RefusedError
from gleislink.viper import const
from gleislink_firmware.hub.layout import POWER_OFF, POWER_OVERLOAD, POWER_UNKNOWN
from gleislink_firmware.hub.port import Port
from gleislink_firmware.services.asked_speed import is_rounding_of
from gleislink_firmware.services.identity import is_from_bus, tell_links
from gleislink_firmware.services.route_steps import Run

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.context import Context

MAX_RUNNING = const(8)
_WORK_MS = const(2)  # at a stretch
_MAX_STEPS_A_TICK = const(16)
_KINDS = (
    record.AUTOMATION,
    record.SYSTEM,
    record.SYSTEM | record.RESPONSE,
    record.SPEED,
    record.DIRECTION,
    record.S88_EVENT,
    record.S88_EVENT | record.RESPONSE,
)


class Routes(Port):
    name = "routes"

    def __init__(self, context: "Context") -> None:
        super().__init__(context.hub)
        self.context = context
        self.controls = context.controls()
        self.running: dict[int, Run] = {}  # by number
        self.armed = False  # whether contacts start routes
        self.changes = 0  # rises whenever those two change
        self._moving: set[int] = set()  # locomotives that run at a speed which a route has set
        self._speeds: dict[int, int] = {}  # by Loc-ID, the last that a route has set, if not 0
        self._directions: dict[int, int] = {}
        self._triggers: dict[int, list[int]] = {}  # routes by contact << 1 | occupied
        self._occupied: dict[int, int] = {}  # for those contacts
        self._identity = context.port("identity")
        self._roster_changes = -1
        self._record = bytearray(record.SIZE)
        self.idle = True

    def start(self) -> None:
        self.hub.listen(self, _KINDS)
        self.hub.ends_route = self._ends_route

    def _ends_route(self, command: bytearray) -> bool:
        """That stops trains, so no flood may cost it."""
        if command[1] != record.AUTOMATION or not (self.running or self.armed):
            return False
        is_off = command[record.LENGTH_AT] > 4 and command[9] == automation.OFF
        return is_off and self.is_on(automation.route_of(record.word(command, 2)))

    def close(self) -> None:
        self._end_all()

    def _hindrance(self) -> str:
        station = self.hub.station
        if station is None or station.problem or station.fault():
            return "the station does not answer"
        power = self.hub.layout.power()
        if power == POWER_UNKNOWN:  # a Gleisbox confirms turnouts with the track off, too
            return "the track may be off; press Go"
        return "the track is off" if power in (POWER_OFF, POWER_OVERLOAD) else ""

    def is_on(self, number: int) -> bool:
        return self.armed if number == automation.CONTACTS else number in self.running

    def switch(self, number: int, on: bool) -> None:
        """Start or end a route; with automation.CONTACTS, arm or disarm. Raises RefusedError."""
        if on and self._hindrance():
            raise RefusedError(self._hindrance())
        if number == automation.CONTACTS:
            self._arm(on)
        elif not on:
            run = self.running.get(number)
            self._end(number, automation.OFF)
            if run:
                self.hub.log.add("route %s has ended: somebody has ended it" % run.name)
        elif number in self.running or len(self.running) < MAX_RUNNING:
            self.hub.set_idle(self, False)
            if number not in self.running:
                self.running[number] = Run(self, number)
            self._report(number, automation.RUNNING)
        else:
            raise RefusedError("%d routes are running already" % MAX_RUNNING)

    def _arm(self, on: bool) -> None:
        if on:
            self._read_triggers()
        elif self.armed:  # no contact will stop these now
            self._halt(self._moving.difference(*[r.locomotives for r in self.running.values()]))
        self.armed = on
        self._report(automation.CONTACTS, automation.ON if on else automation.OFF)

    def _read_triggers(self) -> None:
        roster = self.context.roster()
        self._roster_changes, self._triggers, self._occupied = roster.changes, {}, {}
        for entry in roster.routes(True):
            if contact := entry["contact"]:
                edge = contact << 1 | (0 if entry["on_release"] else 1)
                self._triggers.setdefault(edge, []).append(entry["uid"])
                self._occupied[contact] = 1 if self.hub.layout.contact(contact) else 0

    def _end(self, number: int, state: int) -> None:
        run = self.running.pop(number, None)
        if run and state != automation.ON:
            self._halt(run.locomotives & self._moving)
        if not (self.running or self._moving):
            self._speeds.clear()
            self._directions.clear()
        self._report(number, state)

    def _end_all(self) -> None:
        self._halt(self._moving)
        for number in list(self.running):
            self._end(number, automation.OFF)
        if self.armed:
            self._arm(False)

    def _halt(self, loc_ids: set[int]) -> None:
        for loc_id in list(loc_ids):
            self._moving.discard(loc_id)
            self.controls.emergency_stop(loc_id)

    def take_over(self, run: Run, loc_ids: set[int]) -> None:
        """A locomotive obeys one route: the newest."""
        for other in list(self.running.values()):
            if other.locomotives & loc_ids:
                other.locomotives -= loc_ids
                self._end(other.number, automation.OFF)
                self.hub.notify("route %s has ended: another route has its train" % other.name)
        run.locomotives = loc_ids

    def send(self, kind: int, length: int, loc_id: int, argument: int) -> None:
        record.fill(self._record, kind, self.context.hash, length, loc_id, argument)
        if not self.publish(self._record):
            raise RefusedError("the station is too busy")

    def drive(self, loc_id: int, speed: int) -> None:
        self._moving.add(loc_id)
        self.send(record.SPEED, 6, loc_id, speed)
        self._speeds[loc_id] = speed or self._speeds.get(loc_id, 0)
        if not speed:
            self._moving.discard(loc_id)

    def steer(self, loc_id: int, direction: int) -> None:
        self._directions[loc_id] = direction
        self.send(record.DIRECTION, 5, loc_id, direction)

    def _report(self, number: int, state: int) -> None:
        self.changes += 1
        kind, key = record.AUTOMATION | record.RESPONSE, automation.key_of(number)
        record.fill(self._record, kind, self.context.hash, 6, key, state << 8)
        tell_links(self.hub, self, self._record)

    def _fail(self, number: int, name: str, cause: object) -> None:
        self._end(number, automation.FAILED)
        self.hub.notify("%s: %s" % ("route " + name if name else "routes", cause))

    def attempt(self, number: int, on: bool) -> None:
        """As switch(), but everybody is told of a refusal."""
        try:
            self.switch(number, on)
        except GleislinkError as error:
            self._fail(number, "" if number == automation.CONTACTS else str(number), error)

    def on_record(self, heard: bytearray) -> None:
        kind, length = heard[1], heard[record.LENGTH_AT]
        if kind == record.AUTOMATION:
            self._on_automation(heard, length)
        elif kind <= record.RESPONSE:
            sub_command, loc_id = record.sub_command(heard), record.loc_id(heard)
            if sub_command == record.EMERGENCY_STOP and loc_id > 0:
                if not kind and loc_id in self._moving and self.armed:
                    self._moving.discard(loc_id)
                    self._arm(False)  # or a contact under its wheels might start it again
                if not kind:
                    self._hand_over(loc_id)
            elif sub_command in (record.STOP, record.HALT, record.EMERGENCY_STOP, record.OVERLOAD):
                self._on_stop(sub_command in (record.STOP, record.OVERLOAD))
        elif kind < record.S88_EVENT:
            if (self.running or self._moving) and length > 4:
                self._on_driving(heard, kind == record.SPEED)
        elif length == 8:
            self._on_contact(record.word(heard, 2), 1 if heard[10] else 0)

    def _on_stop(self, is_off: bool) -> None:
        were_on = bool(self.running or self.armed)
        self._end_all()
        if were_on:  # only in the log, as every throttle shows the stop itself
            cause = "the track is off" if is_off else "all locomotives were halted"
            self.hub.log.add("routes have ended: " + cause)

    def _on_driving(self, heard: bytearray, is_speed: bool) -> None:
        if (is_speed or heard[9]) and not self._is_our_own(heard):
            # A standstill that the station tells may be older than a speed on its way there.
            may_be_old = not record.word(heard, 4) and self._is_told() and self._is_busy()
            self._hand_over(record.loc_id(heard), is_speed and not may_be_old)

    def _is_told(self) -> bool:
        """Whether the record is a station's report. On CAN it is a throttle's own command."""
        return is_from_bus(self.hub) and self.context.settings["station"] != "gleisbox"

    def _is_busy(self) -> bool:
        return self.hub.station.owes_stop()  # type: ignore[union-attr]

    def _is_our_own(self, told: bytearray) -> bool:
        """What a station did without confirming it, it tells later as it would a handheld's."""
        loc_id = record.loc_id(told)
        if not self._is_told():
            return False
        if told[1] == record.DIRECTION:
            return told[9] == self._directions.get(loc_id)
        speed, is_moving = record.word(told, 4), loc_id in self._moving
        if not speed:
            return loc_id in self._speeds and not is_moving
        is_current = is_moving or self._is_busy()
        return is_current and is_rounding_of(speed, self._speeds.get(loc_id, 0))

    def _hand_over(self, loc_id: int, has_new_speed: bool = True) -> None:
        """Somebody else drives it now."""
        self._directions.pop(loc_id, 0)
        self._speeds.pop(loc_id, 0)
        if has_new_speed:
            self._moving.discard(loc_id)
        for run in self.running.values():
            if loc_id in run.locomotives:
                self._end(run.number, automation.OFF)
                self.hub.notify("route %s has ended: somebody else has its train" % run.name)
                return

    def _on_automation(self, command: bytearray, length: int) -> None:
        """A Stop waits for a burst of these, so they are quick and leave no garbage."""
        identity = self._identity = self._identity or self.context.port("identity")
        if length < 4 or (identity and identity.main_controller):  # it has the routes then
            return
        number = automation.route_of(record.word(command, 2))
        if length > 4 and command[9] == automation.ON:
            self.attempt(number, True)
        elif not self.is_on(number):
            self._report(number, automation.OFF)
        elif length > 4 and command[9] == automation.OFF:
            self.attempt(number, False)
        else:
            self._report(number, automation.RUNNING if number in self.running else automation.ON)

    def _on_contact(self, contact: int, occupied: int) -> None:
        edge = contact << 1 | occupied
        for run in self.running.values():
            if run.awaited_contact == edge:  # it may be over before the next tick
                run.awaited_contact = 0
        if self.armed and self._occupied.get(contact, occupied) != occupied:
            self._occupied[contact] = occupied
            for number in self._triggers.get(edge, ()):
                self.attempt(number, True)

    def tick(self, now_ms: int) -> None:
        if self._hindrance():
            self.housekeep(now_ms)
        for run in self.running.values():
            count = len(self.running)
            self._advance(run)
            if len(self.running) != count:
                return  # the dict has changed; the others go on at the next tick
        self.hub.set_idle(self, not self.running)

    def _advance(self, run: Run) -> None:
        started_ms = self.hub.now_ms()
        try:
            for _ in range(_MAX_STEPS_A_TICK):
                if next(run.steps) or ticks_diff(self.hub.now_ms(), started_ms) >= _WORK_MS:
                    return
        except StopIteration:
            self._end(run.number, automation.ON)
        except GleislinkError as error:
            self._fail(run.number, run.name, error)
        except MemoryError:
            self._fail(run.number, run.name, "too little memory is free")

    def housekeep(self, now_ms: int) -> None:
        if (self.running or self.armed or self._moving) and self._hindrance():
            self._end_all()
            self.hub.notify("routes have ended: " + self._hindrance())
        elif self.armed and self._roster_changes != self.context.roster().changes:
            self._read_triggers()

    def status(self) -> "dict[str, Any]":
        return {"running": sorted(self.running), "armed": self.armed}


def create(context: "Context") -> Routes:
    return Routes(context)
