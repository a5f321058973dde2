"""An open page: its commands in, and what it watches out.

A command is a word and whole numbers, as docs/developers/web-api.md lists them.
The page is sent what has changed in hub.layout, at most 20 times a second, so a busy bus costs it
no more than a quiet one.
"""

import json

from gleislink.clock import ticks_diff
from gleislink.cs2 import record
from gleislink.errors import GleislinkError, RefusedError, check_range
from gleislink.heap import note_shortage
from gleislink.viper import const
from gleislink_firmware.compat import sleep_ms
from gleislink_firmware.hub.journal import HEAD, Reader
from gleislink_firmware.hub.layout import MAX_CONTACT, POWER_NAMES
from gleislink_firmware.links.web import NO_MEMORY, spawn
from gleislink_firmware.links.web.websocket import CLOSE, TEXT, frame, receive
from gleislink_firmware.services.asked_speed import is_rounding_of
from gleislink_firmware.services.on_demand import measurements, service

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.links.web.server import Server
    from gleislink_firmware.links.web.stream import Stream

_PUSH_MS = const(50)
_BEAT_MS = const(1000)
_MAX_COMMANDS_PER_BEAT = const(100)
_MAX_IN_HAND = const(32)
_MAX_WATCHED = const(48)
_LOG_BYTES = const(32 * 13)
_QUERIED_FUNCTIONS = const(16)
_FIRST_ACCESSORY_ID = const(0x2800)
_FORM_SHIFT = const(14)
_CURRENT = const(1)
_VOLTAGE = const(3)
_TAKEN_OVER = const(0x1000)  # added to a speed in _driven

_SWITCH = ("switch", 0, 1)
_LOCOMOTIVE = ("locomotive", 1, 0xFFFF)
_FUNCTION = ("function", 0, 31)
_CV = ("cv", 1, 1024)
_WRITE = (_CV, ("value", 0, 255), ("locomotive", 0, 0xFFFF))
_ACCESSORY = ("accessory", 1, 0x7BFFF)  # its number or Loc-ID, plus a two-address form << 14
# The numbers that each command takes. `locos` and `turnouts` take a list of theirs.
_COMMANDS: "dict[str, tuple[tuple[str, int, int], ...]]" = {
    "alive": (),
    "stop": (),
    "go": (),
    "brake": (_LOCOMOTIVE,),
    "speed": (_LOCOMOTIVE, ("speed", 0, record.MAX_SPEED)),
    "direction": (_LOCOMOTIVE, _SWITCH),
    "function": (_LOCOMOTIVE, _FUNCTION, _SWITCH),
    "hold": (_LOCOMOTIVE, _FUNCTION),
    "throw": (_ACCESSORY, ("position", 0, 3), ("duration", 0, 60_000)),
    "route": (("route", 1, 0xFFFF), _SWITCH),
    "measure": (),
    "address": (("address", 1, 10239),),
    "read": (_CV,),
    "write": _WRITE,
    "program": _WRITE + (("mode", 0, 0x20),),
    "locos": (_LOCOMOTIVE,),
    "turnouts": (_ACCESSORY,),
    "contacts": (("contact", 1, MAX_CONTACT), ("count", 0, 64)),
    "log": (_SWITCH,),
}
_LIST_LIMITS = {"locos": 8, "turnouts": _MAX_WATCHED}


class Session:
    def __init__(self, server: "Server", stream: "Stream") -> None:
        self._server = server
        self._hub = server.link.hub
        self._settings = server.context.settings
        self._stops_trains = self._settings["web.stop_when_page_drops"]  # that takes memory
        self._controls = server.context.controls()
        self._roster = server.context.roster()
        self._stream = stream
        self._driven: dict[int, int] = {}  # the speed that this page set, by Loc-ID
        self._held: set[int] = set()  # momentary functions, as Loc-ID << 5 | number
        self._locos: list[int] = []
        self._turnouts: dict[int, int] = {}  # Loc-ID by number
        self._contacts = range(0)
        self._log: Reader | None = None
        self._news: dict[str, Any] = {}
        self._shown: dict[str, Any] = {}
        self._programming = False
        self._commands = 0
        self._seen_head = -1
        self._pushed_ms = self._beat_ms = self._hub.now_ms()

    async def run(self) -> None:
        stream = self._stream
        silence_ms = self._settings["web.silence_s"] * 1000
        stream.allow(silence_ms)
        try:
            while True:
                try:
                    self._push()
                except MemoryError:  # the news keep, and the page can still stop its trains
                    self._seen_head = -1
                    note_shortage(self._hub.log, "web")
                if await stream.has_input():
                    self._obey(await receive(stream) or "alive")
                    stream.allow(silence_ms)
                    self._hub.hurry(2)
                    await sleep_ms(0)
        except ValueError:  # it said goodbye, or something that no page says
            self.end()
            stream.queue(frame(CLOSE, b""))
            stream.send_some()

    def end(self) -> None:
        """Leave nothing running that this page can no longer stop."""
        if self._stops_trains:
            for loc_id, speed in self._driven.items():
                # Whoever took it over may have been refused.
                running = self._hub.layout.speed(loc_id)
                if speed < _TAKEN_OVER or (
                    running and is_rounding_of(running, speed % _TAKEN_OVER)
                ):
                    self._controls.emergency_stop(loc_id)
        for held in self._held:
            self._controls.set_function(held >> 5, held & 31, False)
        self._driven.clear()
        self._held.clear()
        self._listen()

    def _listen(self) -> None:
        driving = any(session._driven for session in self._server.sessions)
        self._hub.listen(self._server.link, (record.SPEED,) if driving else ())

    def on_speed(self, command: bytearray) -> None:
        """A locomotive belongs to whoever set its speed last. A station that tells is nobody."""
        loc_id, station = record.loc_id(command), self._hub.station
        if station and self._hub.record_source == station.source:
            if self._settings["station"] != "gleisbox":  # where it is an MS2's own command
                return
        if loc_id in self._driven and command[record.LENGTH_AT] == 6:
            speed = self._driven[loc_id] % _TAKEN_OVER
            ours = self._hub.record_source == self._controls.source
            if not (ours and record.word(command, 4) == speed):
                speed += _TAKEN_OVER
            self._driven[loc_id] = speed

    def tell(self, topic: str, value: "Any") -> None:
        self._news[topic] = value

    def _is_due(self, now_ms: int) -> bool:
        if ticks_diff(now_ms, self._pushed_ms) < _PUSH_MS:
            return False
        return bool(
            self._news
            or self._shown.get("roster") != self._roster.changes
            or self._seen_head != self._hub.journal.cells[HEAD]
            or (self._log and self._log.behind())
            or ticks_diff(now_ms, self._beat_ms) >= _BEAT_MS
        )

    def tick(self, now_ms: int) -> None:
        if self._stream.unsent or self._is_due(now_ms):
            self._stream.wake()

    def _push(self) -> None:
        now_ms = self._hub.now_ms()
        if ticks_diff(now_ms, self._beat_ms) >= _BEAT_MS:
            self._beat_ms, self._commands = now_ms, 0
            self.tell("beat", 1)  # the page answers; its own timers sleep in a hidden tab
        if not self._stream.unsent and self._is_due(now_ms):
            self._pushed_ms = now_ms
            self._collect()
            if self._news:
                self._stream.queue(frame(TEXT, json.dumps(self._news).encode()))
                self._news.clear()
        while self._stream.unsent and self._stream.send_some():
            pass

    def _collect(self) -> None:
        layout = self._hub.layout
        self._seen_head = self._hub.journal.cells[HEAD]
        self._show("power", POWER_NAMES[layout.power()])
        self._show("roster", self._roster.changes)
        self._show("locos", [self._locomotive(loc_id) for loc_id in self._locos])
        self._show("turnouts", [(n, self._position(n, i)) for n, i in self._turnouts.items()])
        if routes := self._server.context.port("routes"):
            self._show("routes", (sorted(routes.running), routes.armed))
        self._show("contacts", [number for number in self._contacts if layout.contact(number)])
        if self._log and self._log.behind():
            records = bytearray(_LOG_BYTES)
            count = self._log.take(records, _LOG_BYTES)
            self.tell("bus", (records[:count].hex(), self._log.lost()))

    def _position(self, number: int, loc_id: int) -> int:
        if number >> _FORM_SHIFT:
            return service(self._server.context, "services.positions").get(
                loc_id, number >> _FORM_SHIFT
            )
        return self._hub.layout.accessory(loc_id)

    def _locomotive(self, loc_id: int) -> tuple[int, int, bool, int, int]:
        layout = self._hub.layout
        low, high = layout.functions(loc_id, 0, 16), layout.functions(loc_id, 16, 16)
        return loc_id, layout.speed(loc_id), layout.forward(loc_id), low, high

    def _show(self, topic: str, value: "Any") -> None:
        if self._shown.get(topic) != value:
            self._news[topic] = self._shown[topic] = value

    def _obey(self, message: str) -> None:
        try:
            name, numbers = _parse(message)
            stops = name in ("stop", "brake") or (
                name in ("speed", "function", "route") and not numbers[-1]
            )
            self._commands += 1
            if self._commands > _MAX_COMMANDS_PER_BEAT and not stops:
                raise RefusedError("more than %d commands a second" % _MAX_COMMANDS_PER_BEAT)
            action = getattr(self, "_do_" + name)
            if (action(numbers) if name in _LIST_LIMITS else action(*numbers)) is False:
                raise RefusedError("the station's queue is full")
        except GleislinkError as error:
            self.tell("error", str(error))
        except MemoryError:
            note_shortage(self._hub.log, "web", "refused a command")
            self.tell("error", NO_MEMORY)

    def _do_alive(self) -> None:
        """Its arrival is all that counts."""

    def _do_stop(self) -> bool:
        self.tell("stopped", 1)
        return self._controls.set_power(False)

    def _do_go(self) -> bool:
        return self._controls.set_power(True)

    def _do_brake(self, loc_id: int) -> bool:
        return self._controls.emergency_stop(loc_id) and self._let_go(loc_id)

    def _let_go(self, loc_id: int) -> bool:
        if self._driven.pop(loc_id, 0):
            self._listen()
        return True

    def _do_speed(self, loc_id: int, speed: int) -> bool:
        if not speed:
            return self._controls.set_speed(loc_id, 0) and self._let_go(loc_id)
        is_new = loc_id not in self._driven
        if is_new and len(self._driven) >= _MAX_IN_HAND:
            self._driven = {i: s for i, s in self._driven.items() if s < _TAKEN_OVER}
            if len(self._driven) >= _MAX_IN_HAND:
                raise RefusedError("a page drives at most %d locomotives" % _MAX_IN_HAND)
        self._driven[loc_id] = speed
        if is_new:
            self._listen()
        return self._controls.set_speed(loc_id, speed)

    def _do_direction(self, loc_id: int, forward: int) -> bool:
        return self._controls.set_direction(loc_id, bool(forward))

    def _do_function(self, loc_id: int, number: int, on: int) -> bool:
        self._held.discard(loc_id << 5 | number)
        return self._controls.set_function(loc_id, number, bool(on))

    def _do_hold(self, loc_id: int, number: int) -> bool:
        if len(self._held) >= _MAX_IN_HAND:
            raise RefusedError("a page holds at most %d functions" % _MAX_IN_HAND)
        self._held.add(loc_id << 5 | number)
        return self._controls.set_function(loc_id, number, True)

    def _do_throw(self, number: int, position: int, duration_ms: int) -> bool:
        duration_ms = min(duration_ms, self._settings["safety.max_coil_ms"])
        loc_id, form = self._accessory_id(number), number >> _FORM_SHIFT
        if form:
            return service(self._server.context, "services.positions").set(
                loc_id, form, position, duration_ms
            )
        return self._controls.throw(loc_id, check_range("position", position, 0, 1), duration_ms)

    def _do_route(self, number: int, on: int) -> None:
        service(self._server.context, "services.routes").switch(number, bool(on))

    def _do_measure(self) -> None:
        readings = measurements(self._server.context)
        self._show("measured", (readings.get(_CURRENT), readings.get(_VOLTAGE)))

    def _accessory_id(self, number: int) -> int:
        number &= (1 << _FORM_SHIFT) - 1
        return number if number >= _FIRST_ACCESSORY_ID else self._controls.accessory_id(number)

    def _do_address(self, address: int) -> None:
        self.tell("address", (address, self._controls.locomotive_id(address)))

    def _do_locos(self, loc_ids: list[int]) -> None:
        for loc_id in loc_ids:
            if loc_id not in self._locos:
                self._controls.follow(loc_id, _QUERIED_FUNCTIONS)
        self._locos = loc_ids
        self._refresh("locos")

    def _do_turnouts(self, numbers: list[int]) -> None:
        self._turnouts = {number: self._accessory_id(number) for number in numbers}
        self._refresh("turnouts")

    def _do_contacts(self, first: int, count: int) -> None:
        self._contacts = range(first, first + count)
        self._refresh("contacts")

    def _refresh(self, topic: str) -> None:
        self._shown.pop(topic, None)
        self._seen_head = -1

    def _do_log(self, on: int) -> None:
        self._log = Reader(self._hub.journal, 0) if on else None

    def _do_read(self, cv: int) -> None:
        self._do_write(cv, -1, 0)

    def _do_write(self, cv: int, value: int, loc_id: int) -> None:
        self._do_program(cv, value, loc_id, 0)

    def _do_program(self, cv: int, value: int, loc_id: int, mode: int) -> None:
        if self._programming:
            raise RefusedError("the station is busy programming")
        self._programming = True
        spawn(self._program(cv, value, loc_id, mode))

    async def _program(self, cv: int, value: int, loc_id: int, mode: int) -> None:
        """Without a locomotive, on the programming track; with a negative value, read."""
        problem = ""
        try:
            if value < 0:
                value = await self._controls.read_cv(cv)
            else:
                decoder = loc_id or record.DCC_LOCO
                await self._controls.write_cv(cv, value, decoder, bool(loc_id), 0, mode)
        except GleislinkError as error:
            problem = str(error)
        except Exception as error:  # asyncio would print it
            self._server.report(error)
            problem = "programming failed"
        self._programming = False
        self.tell("cv", (cv, value, problem))


def _parse(message: str) -> tuple[str, list[int]]:
    words = message.split()
    if not words or words[0] not in _COMMANDS:
        raise GleislinkError("there is no such command")
    name = words.pop(0)
    fields = _COMMANDS[name]
    if name in _LIST_LIMITS:
        fields *= min(len(words), _LIST_LIMITS[name])
    try:
        numbers = [int(word) for word in words]
    except ValueError:
        raise GleislinkError("%s takes whole numbers" % name)
    if len(numbers) != len(fields):
        raise GleislinkError("%s takes %d numbers, not %d" % (name, len(fields), len(numbers)))
    for number, (field, lowest, highest) in zip(numbers, fields):
        check_range(field, number, lowest, highest)
    return name, numbers
