"""The `M` lines: the locomotives that one WiThrottle client holds on its throttles."""

from gleislink.cs2.record import speed_to_step, step_to_speed
from gleislink.errors import FieldError, check_range
from gleislink.viper import const
from gleislink_firmware.roster import LOCOMOTIVE
from gleislink_firmware.services.asked_speed import AskedSpeed
from gleislink_firmware.services.controls import MAX_ADDRESS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from gleislink_firmware.links.withrottle.session import Session
    from gleislink_firmware.services.controls import Controls

ENTRY = "]\\["
FIELD = "}|{"
_ACTION = "<;>"
MAX_LOCOMOTIVES = const(16)
_STEPS = const(126)
_FUNCTIONS = const(32)
_ALIAS = const(0x10000)
_QUERIED_FUNCTIONS = const(16)


def as_text(text: str) -> str:
    """The protocol has no escapes, so a space breaks up what would read as a separator."""
    for separator in (ENTRY, FIELD, _ACTION):
        text = text.replace(separator, separator[0] + " " + separator[1:])
    return bytes([max(byte, 0x20) for byte in text.encode()]).decode()


def number_in(text: str, what: str) -> int:
    if not 0 < len(text) < 8 or text.strip("0123456789"):
        raise FieldError("%s must be a number, not '%s'" % (what, text[:12]))
    return int(text)


def listed_address(controls: "Controls", loc_id: int) -> int:
    """Where protocols share an address, the others go by a number above all addresses."""
    return controls.address_of(loc_id) or (loc_id if loc_id > MAX_ADDRESS else loc_id + _ALIAS)


class _Held:
    """A locomotive on a throttle, and what the client has been told of it."""

    def __init__(self, throttle: str, key: str, loc_id: int, momentary: "list[int]") -> None:
        self.throttle = throttle
        self.key = key
        self.loc_id = loc_id
        self.momentary = set(momentary)
        self.pressed: set[int] = set()
        self.speed = AskedSpeed()
        self.changed = False
        self.told_step = -1
        self.told_forward: bool | None = None
        self.told_functions = [-1, -1]  # 16 each

    def line(self, operation: str, rest: str = "") -> str:
        return "M%s%s%s%s%s\n" % (self.throttle, operation, self.key, _ACTION, rest)


class Throttles:
    def __init__(self, session: "Session") -> None:
        self._session = session
        self._hub = session.hub
        self._controls = session.controls
        self._held: list[_Held] = []

    def handle(self, line: str) -> None:
        throttle, operation = line[1:2], line[2:3]
        key, _, action = line[3:].partition(_ACTION)
        if operation in ("+", "S"):  # nobody holds a locomotive alone, so stealing is acquiring
            self._acquire(throttle, key, action[1:] if action[:1] == "E" else "")
            return
        chosen = [h for h in self._held if h.throttle == throttle and key in ("*", h.key)]
        if key != "*" and not chosen:
            raise FieldError("%s is not on this throttle" % key[:12])
        for held in chosen:
            if operation == "-":
                self._release(held)
            elif operation == "A":
                self._act(held, action[:1], action[1:])

    def _acquire(self, throttle: str, key: str, name: str) -> None:
        if key[:1] not in ("S", "L"):
            raise FieldError("an address starts with S or L")
        context = self._session.context
        address = number_in(key[1:], "address")
        if MAX_ADDRESS < address <= _ALIAS + MAX_ADDRESS and context.roster().has(
            address & 0xFFFF
        ):
            loc_id = address & 0xFFFF
        else:
            loc_id = self._controls.locomotive_id(address)
        others = [h for h in self._held if h.throttle != throttle or h.key != key]
        if len(others) == MAX_LOCOMOTIVES:
            raise FieldError("one device holds at most %d locomotives" % MAX_LOCOMOTIVES)
        momentary = context.settings["withrottle.momentary"].replace(",", " ").split()
        held = _Held(throttle, key, loc_id, list(map(int, momentary)))
        self._held = others + [held]
        self._controls.follow(loc_id, _QUERIED_FUNCTIONS)
        self._session.say(self._introduce(held, name))

    def _introduce(self, held: _Held, name: str) -> "Iterator[str]":
        """`name` chooses among entries that share an address."""
        yield held.line("+")
        roster = self._session.context.roster()
        functions = None
        for entry in roster.entries(LOCOMOTIVE, held.loc_id) if roster.has(held.loc_id) else ():
            yield ""  # reading the roster takes a board a while
            is_named = as_text(entry["name"]) == name
            if is_named or functions is None:
                functions = entry["functions"]
                if not functions and entry.get("members"):  # they go to its first member
                    lead = roster.locomotive(entry["members"][0]["uid"])
                    functions = lead["functions"] if lead else functions
            if is_named or not name:
                break
        if functions := [f for f in functions or () if f["number"] < _FUNCTIONS]:
            labels = [""] * (max(function["number"] for function in functions) + 1)
            for function in functions:
                yield ""
                labels[function["number"]] = as_text(function["label"])
            held.momentary = {f["number"] for f in functions if f["momentary"]}
            yield held.line("L", ENTRY + ENTRY.join(labels) + ENTRY)
        yield self._changes(held) + held.line("A", "s1")

    def _release(self, held: _Held) -> None:
        self._let_go_of_buttons(held)
        self._held.remove(held)
        self._session.say(held.line("-"))

    def _let_go_of_buttons(self, held: _Held) -> None:
        while held.pressed:
            self._controls.set_function(held.loc_id, held.pressed.pop(), False)

    def stop_all(self) -> bool:
        """Returns whether there was anything to stop."""
        for held in self._held:
            self._stop(held)
            self._let_go_of_buttons(held)
        return bool(self._held)

    def release_all(self) -> None:
        self.stop_all()
        while self._held:
            self._release(self._held[0])

    def _stop(self, held: _Held) -> None:
        held.speed.forget()
        self._controls.emergency_stop(held.loc_id)

    def _act(self, held: _Held, action: str, value: str) -> None:
        if action == "X" or (action == "V" and value[:1] == "-"):
            self._stop(held)
        elif action in ("V", "I"):
            step = number_in(value, "speed") if action == "V" else 0
            # Some throttles count to 127 or 128. More than that is damage, not full speed.
            step = min(check_range("speed", step, 0, _STEPS + 2), _STEPS)
            speed = step_to_speed(step, _STEPS)
            held.told_step = step if action == "V" else held.told_step
            held.changed = True  # if it is refused, the slider must go back
            self._session.require(self._controls.set_speed(held.loc_id, speed))
            held.speed.ask(speed, self._hub.now_ms())
        elif action == "R":
            forward = value != "0"
            if forward != self._controls.heading(held.loc_id):
                held.speed.forget()  # turning round stops it
            self._session.require(self._controls.steer(held.loc_id, forward))
        elif action in ("F", "f", "m"):
            self._function(held, action, value[:1] == "1", number_in(value[1:], "function"))
        elif action == "q":
            if value == "V":
                held.told_step = -1
            elif value == "R":
                held.told_forward = None
            self._session.say(self._changes(held))
        elif action == "s":  # the station knows the decoder's steps; the scale stays 126
            self._session.say(held.line("A", "s1"))

    def _function(self, held: _Held, action: str, on: bool, number: int) -> None:
        if number >= _FUNCTIONS:
            raise FieldError("function must be 0 to 31, not %d" % number)
        if action == "m":
            (held.momentary.add if on else held.momentary.discard)(number)
        elif action == "f" or number in held.momentary or (number in held.pressed and not on):
            (held.pressed.add if on and action == "F" else held.pressed.discard)(number)
            self._session.require(self._controls.set_function(held.loc_id, number, on))
        elif on:
            self._session.require(self._controls.toggle_function(held.loc_id, number))

    def on_changed(self, loc_id: int) -> None:
        for held in self._held:
            if held.loc_id == loc_id:
                held.changed = True

    def on_stopped(self, loc_id: int) -> None:
        """0 stands for all locomotives."""
        for held in self._held:
            if not loc_id or held.loc_id == loc_id:
                held.speed.forget()
                held.changed = True

    def report(self, now_ms: int) -> None:
        for held in self._held:
            if held.changed or held.speed.waiting:
                held.changed = False
                lines = self._changes(held)
                if lines:
                    self._session.say(lines)

    def _changes(self, held: _Held) -> str:
        layout, loc_id, lines = self._hub.layout, held.loc_id, ""
        for half in range(2):
            bits, told = layout.functions(loc_id, 16 * half, 16), held.told_functions[half]
            held.told_functions[half] = bits
            for bit in range(16 if bits != told else 0):
                if told < 0 or (bits ^ told) >> bit & 1:
                    lines += held.line("A", "F%d%d" % (bits >> bit & 1, 16 * half + bit))
        step = speed_to_step(held.speed.shown(layout.speed(loc_id), self._hub.now_ms()), _STEPS)
        if step != held.told_step:
            held.told_step = step
            lines += held.line("A", "V%d" % step)
        if layout.forward(loc_id) != held.told_forward:
            held.told_forward = layout.forward(loc_id)
            lines += held.line("A", "R1" if held.told_forward else "R0")
        return lines
