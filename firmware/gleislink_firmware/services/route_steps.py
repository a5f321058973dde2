"""Carries out one route, as a generator that is advanced once a tick.

It yields True while it waits, and False where it merely gives the hub a turn.
"""

from gleislink.clock import ticks_diff
from gleislink.cs2 import aspects, record
from gleislink.errors import RefusedError
from gleislink.viper import const
from gleislink_firmware.roster import ACCESSORY, LOCOMOTIVE
from gleislink_firmware.services.controls import MAX_ACCESSORY

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator
    from typing import Any

    from gleislink_firmware.services.routes import Routes

    Steps = Generator[bool, None, None]

_MAX_DEPTH = const(4)  # of routes within routes
_MAX_STEPS = const(200)
_CONFIRMING_MS = const(10_000)
_SHORTEST_ROUND_MS = const(500)
_TURN_ROUND = const(2)
_ABOUT_LOCOMOTIVE = ("speed", "direction", "function", "symbol")


class Run:
    def __init__(self, routes: "Routes", number: int) -> None:
        self.number = number
        self.name = str(number)
        self.locomotives: set[int] = set()  # those whose speed or direction it sets
        self.awaited_contact = 0  # the contact << 1 | occupied, until that has been reported
        self.steps = self._perform()
        self._routes = routes
        self._hub = routes.hub
        self._roster = routes.context.roster()
        self._started: set[int] = set()  # locomotives that should be moving
        self._plan: list[list[Any]] = []

    def _read(self, number: int, depth: int) -> "Steps":
        found = self._roster.route(number)
        if not found:
            raise RefusedError("there is no route %d" % number)
        if not depth:
            self.name = found["name"] or self.name
        for contact, occupied in found["conditions"]:
            if not depth and self._hub.layout.contact(contact) != bool(occupied):
                state = "free" if occupied else "occupied"
                raise RefusedError("contact %d is %s" % (contact, state))
        yield False
        for step in found["steps"]:
            if depth > _MAX_DEPTH or len(self._plan) >= _MAX_STEPS:
                raise RefusedError("it calls too many other routes")
            if step[0] == "route":
                yield from self._read(step[1], depth + 1)
            elif step[0] == "repeat" and depth:
                raise RefusedError("it calls route %d, which never ends" % number)
            else:
                self._plan.append(list(step))

    def _find_locomotives(self) -> "Steps":
        steps = [step for step in self._plan if step[0] in _ABOUT_LOCOMOTIVE]
        brief = all(step[0] != "symbol" for step in steps)
        for entry in self._roster.entries(LOCOMOTIVE, None, brief) if steps else ():
            for step in steps:
                if step[1] == entry["name"]:
                    step[1] = entry["uid"]
                for function in entry["functions"] if step[0] == "symbol" else ():
                    if step[:3] == ["symbol", entry["uid"], function["symbol"]]:
                        step[0], step[2] = "function", function["number"]
            yield False
        for step in steps:
            if isinstance(step[1], str):
                raise RefusedError("%s is not in the roster" % step[1])
            if step[0] == "symbol":
                self._hub.notify("route %s: its locomotive lacks a function" % self.name)
        self._routes.take_over(self, {s[1] for s in steps if s[0] in _ABOUT_LOCOMOTIVE[:2]})

    def _find_accessories(self) -> "Steps":
        """Each step gains a form and a switching time."""
        steps = [step for step in self._plan if step[0] == "turnout"]
        for step in steps:
            if step[1] <= MAX_ACCESSORY:
                step[1] = self._routes.controls.accessory_id(step[1])
        for entry in self._roster.entries(ACCESSORY) if steps else ():
            form = aspects.form_of(entry)
            if form & aspects.SHAPE < aspects.THREE_WAY:  # two uncouplers may share the address
                form &= ~aspects.SHAPE
            for step in steps:
                if step[1] == entry["uid"] and len(step) == 3:
                    step += [form, entry["time_ms"]]
            yield False
        for step in steps:
            step += [aspects.PLAIN, 0]

    def _perform(self) -> "Steps":
        """Whatever can be found wrong is, before the first step."""
        yield from self._read(self.number, 0)
        yield from self._find_accessories()
        yield from self._find_locomotives()
        while True:
            started_ms = self._hub.now_ms()
            for step in self._plan:
                if step[0] == "repeat":
                    yield from self._wait(_SHORTEST_ROUND_MS, started_ms)
                    break
                yield from self._do(*step[:5])
                yield False
            else:
                return

    def _do(self, what: str, target: int, value: int = 0, more: int = 0, ms: int = 0) -> "Steps":
        layout, routes = self._hub.layout, self._routes
        if what == "wait":
            yield from self._wait(target, self._hub.now_ms())
        elif what == "contact":
            yield from self._await_contact(target, value)
        elif what == "turnout":
            for coil in aspects.coils(more, value):
                yield from self._pull(target + (coil >> 1), coil & 1, ms)
        elif what == "speed":
            routes.drive(target, value)
            (self._started.add if value else self._started.discard)(target)
        elif what == "function":
            routes.send(record.FUNCTION, 6, target, value << 8 | more)
        elif what == "direction":
            self._started.discard(target)
            if value == _TURN_ROUND:
                if not layout.knows_direction(target):
                    routes.steer(target, record.TOGGLE_DIRECTION)
                    return
                value = 1 if layout.forward(target) else 0
            routes.steer(target, record.FORWARD + value)
            yield from self._confirm(
                lambda: layout.knows_direction(target) and layout.forward(target) != bool(value),
                "a direction",
            )

    def _await_contact(self, contact: int, occupied: int) -> "Steps":
        """A train whose speed was refused would be waited for for ever."""
        layout, since_ms = self._hub.layout, self._hub.now_ms()
        self.awaited_contact = contact << 1 | occupied
        while self.awaited_contact and layout.contact(contact) != bool(occupied):
            if self._started and ticks_diff(self._hub.now_ms(), since_ms) > _CONFIRMING_MS:
                if not layout.speed(self._started.pop()):
                    raise RefusedError("the station did not confirm a speed")
            yield True
        self.awaited_contact = 0

    def _pull(self, loc_id: int, output: int, duration_ms: int) -> "Steps":
        """One coil at a time, as a station may not have the current for more."""
        settings = self._routes.context.settings
        duration_ms = min(duration_ms, settings["safety.max_coil_ms"])
        duration_ms = duration_ms or settings["safety.coil_ms"]
        if not self._routes.controls.throw(loc_id, output, duration_ms):
            raise RefusedError("the station is too busy")
        yield from self._wait(duration_ms, self._hub.now_ms())
        yield from self._confirm(
            lambda: self._hub.layout.accessory(loc_id) == output,
            "turnout %d" % ((loc_id & 0x7FF) + 1),
        )

    def _wait(self, duration_ms: int, since_ms: int) -> "Steps":
        while 0 <= ticks_diff(self._hub.now_ms(), since_ms) <= duration_ms:
            yield True

    def _confirm(self, is_done: "Callable[[], bool]", what: str) -> "Steps":
        since_ms = self._hub.now_ms()
        yield True
        while not is_done():
            if ticks_diff(self._hub.now_ms(), since_ms) > _CONFIRMING_MS:
                raise RefusedError("the station did not confirm " + what)
            yield True
