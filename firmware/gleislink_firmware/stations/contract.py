"""The driving contract (docs/developers/architecture.md), for stations with their own protocol.

Commands leave the hub's queue as orders. One is under way at a time, and only stops overtake it.
A station sends each, and later calls confirm(), decline() or lose(). A stop stays in `owed` until
it has been confirmed. Every command is answered once, whatever becomes of it.

The functions on a speed's way to the line are short, since MicroPython takes the frame of one with
more than 11 variables and stack places from the heap, which costs an RP2040 0.1 ms a call.
"""

import sys

from gleislink.clock import ticks_diff
from gleislink.cs2 import record
from gleislink.viper import const
from gleislink_firmware.compat import bind_methods
from gleislink_firmware.hub.commands import CANCELLED, MERGED_AT, ORDINARY
from gleislink_firmware.hub.layout import POWER_HALTED, POWER_OFF, POWER_ON, POWER_UNKNOWN
from gleislink_firmware.services.coils import CoilTimer
from gleislink_firmware.stations import kept_stops, orders
from gleislink_firmware.stations.mirror import (
    AS_DCC,
    AS_MM,
    KNOWN,
    MAX_LOCOMOTIVES,
    OTHER_ACCESSORY,
    UNKNOWN,
    UNREADABLE,
    Mirror,
    address_of,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from gleislink_firmware.context import Context
    from gleislink_firmware.stations.mirror import Locomotive

DEFAULT_COIL_MS = const(1000)  # specification, 4.1
_SHORTEST_PULSE_MS = const(100)
_RETRY_TICKS = const(10)
_CALM_HOUSEKEEPS = const(6)
_MAX_OWED = const(192)
_MAX_ANSWERS = const(64)
_OUT_OF_TURN = const(4)  # marks a missed direction that no older command may make up for
_ON = const(1 << 16)  # in a function's order
_VERSION_AND_TYPE = b"\x01\x00\x00\x10"  # a Gleisbox, which every program takes for a station
_QUEUED_KINDS = b"\x00\x08\x0a\x0c\x0e\x10\x16"  # system, a locomotive's five, accessory
HEARD_KINDS = b"\x02\x04\x06\x20\x22\x30\x3a"  # mfx's three, feedback, ping, status data


class Contract(Mirror):
    needs_contact = True  # False: commands go out although the station has not been heard
    stall_ticks = 50  # a reversal on a 6021 and a repeat on an MX1 both take less
    highest_function = 31
    highest_accessory = 2048
    highest_position = 1
    ends_pulses = False  # by itself, so it is sent no "off"
    device_id = b""  # as a main controller has assigned it

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self.online = False
        self.refusals = self.failures = 0
        self.owed = _roomy_dict()  # stops that have yet to go, and how many commands ask for each
        self.flying = _roomy_dict()  # likewise, the orders under way
        self.coils = CoilTimer()
        self.coil_ms = DEFAULT_COIL_MS
        self.max_coil_ms: int = context.settings["safety.max_coil_ms"]
        self.thrown_ms = self._pulse_ms = self._retry_ticks = self._calm_housekeeps = 0
        self._told_of_stop = False
        self._subject: Locomotive | None = None  # of the order that is next
        self._driven: Locomotive | None = None  # the last that was sent a speed
        self._command = bytearray(record.SIZE)
        self.accepts = bytearray(512)
        for kind in _QUEUED_KINDS:
            self.accepts[kind] = 1
        self.hub.commands.keep_only_newest_speed(self, orders.LOC_ID ^ self.key_mask)

    # What a station provides. None of it may wait.

    if TYPE_CHECKING:  # declarations, which would take room on a board

        def ready(self, urgent: bool) -> bool:
            """Whether the line can take an order now. `urgent` is for STOP, HALT and BRAKE."""

        def may_send(self, order: int, locomotive: "Locomotive | None") -> bool:
            """If not, see to what is missing: as a rule, ask how the locomotive stands."""

        def send(self, order: int, locomotive: "Locomotive") -> None:
            """`locomotive` is None for the track and for accessories. LOOK never comes here."""

    def program(self, command: bytearray) -> None:
        """`command` reads or writes a CV, and is valid only during this call."""
        Contract.on_record(self, command)

    def obstacle(self) -> str:
        """Why no ordinary command can go out, if so; a station is then never `online`."""
        is_away = not self.online and (self.needs_contact or self._retry_ticks)
        return "it does not answer" if is_away else ""

    # What a station calls.

    def bind_busiest(self, own_methods: str) -> None:
        """An RP2040 searches each class for 10 µs. An ESP32 needs the RAM more."""
        if sys.platform == "rp2":
            bind_methods(self, "ready may_send send locomotive drives note tell flush")
            bind_methods(self, "_serve _take _may_start _start _objection")
            bind_methods(self, own_methods)

    def set_online(self, online: bool) -> None:
        if self.online and not online:
            self.go_offline()
            self.hub.notify("%s no longer answers" % self.title)
        self.online = online

    def go_offline(self) -> None:
        """Without a notice, for when that is not the station's doing."""
        self.online = False
        self.set_track(POWER_UNKNOWN)
        self.hub.layout.forget_power()
        self.measurements.clear()
        self.doubt_all()

    def refuse(self, reason: str) -> None:
        self.refusals += 1
        self.hub.notify("%s: %s" % (self.title, reason))

    def note_unreadable(self, locomotive: "Locomotive") -> None:
        if locomotive.knowledge != KNOWN:
            locomotive.knowledge, self._calm_housekeeps = UNREADABLE, _CALM_HOUSEKEEPS

    def confirm(self, order: int) -> None:
        """The station has carried it out."""
        answers, what = self.flying.pop(order, 0), order >> orders.WHAT_AT
        loc_id, argument = order & orders.LOC_ID, order >> orders.ARGUMENT_AT & orders.ARGUMENT
        self._told_of_stop = False
        if what == orders.HALT:
            if self.halt_holds and self.track == POWER_ON:
                self.track = POWER_HALTED
            for _ in range(answers or 1):
                self.tell(record.SYSTEM, 5, 0, record.HALT, False)
        elif what == orders.STOP or what == orders.GO:
            state = POWER_ON if what == orders.GO else POWER_OFF
            answers, self.track = answers or state != self.track, state
            self.answer(order, answers)
            self.set_track(state)
        elif what >= orders.RELEASE:
            if what == orders.THROW:
                self.time_coil(order)
            self.note_coil(loc_id, argument, what == orders.THROW, False)
            self.answer(order, answers - 1)
        else:
            locomotive = self.locomotive(loc_id)
            if locomotive:
                _apply(locomotive, what, argument)
                if what == orders.SPEED and answers == 1 and self.track != POWER_HALTED:
                    self.tell(record.SPEED, 6, loc_id, argument, False)  # the usual case
                    if locomotive.twin:
                        self.show(locomotive)
                    return
            self.answer(order, answers)
            if locomotive:
                self.show(locomotive)

    def decline(self, order: int, reason: str) -> None:
        """The station will not carry it out, now or later."""
        self.refuse("%s: %s" % (_name_of(order), reason))
        self._turn_down(order, self.flying.pop(order, 0))

    def lose(self, order: int) -> None:
        """Nobody knows whether the station has carried it out."""
        answers, is_stop = self.flying.pop(order, 0), orders.is_stop(order)
        if self.online or not is_stop:
            self.failures += 1
            self.hub.notify(
                "%s: %s: the command was not confirmed" % (self.title, _name_of(order))
            )
        if is_stop:
            self._retry_ticks = _RETRY_TICKS
            self.owe(order, answers)
            return
        if order >> orders.WHAT_AT == orders.THROW:
            self.time_coil(order)
        elif locomotive := self.locomotive(order & orders.LOC_ID):
            self.doubt(locomotive)
        self._turn_down(order, answers)

    def owe(self, order: int, answers: int) -> None:
        """Have a stop sent before any other command, and until it is confirmed."""
        owed, what = self.owed, order >> orders.WHAT_AT
        if what > orders.HALT and answers and len(owed) >= _MAX_OWED and order not in owed:
            self.answer(order, answers)  # a coil that is on is timed, and Halt covers the rest
            if what != orders.RELEASE:
                self.owe(orders.HALT_ORDER, 0)
            return
        answers += owed.get(order, 0)
        owed[order] = min(answers, _MAX_ANSWERS)
        if answers > _MAX_ANSWERS:
            self.answer(order, answers - _MAX_ANSWERS)
        for key in self.locomotives if what == orders.HALT else ():  # no Halt outlasts Go
            locomotive = self.locomotives[key]
            moves = locomotive.speed or (self.flying and locomotive is self._driven)
            if moves or locomotive.knowledge != KNOWN:
                zero = orders.ZERO << orders.WHAT_AT | (not moves) << orders.ARGUMENT_AT
                owed[zero | locomotive.loc_id] = 0

    def release_coil(self, coil: int) -> None:
        self.coils.switched_off(coil)
        position = (coil & 0xFF) << orders.ARGUMENT_AT
        self.owe(orders.RELEASE << orders.WHAT_AT | position | coil >> 8, 0)

    def owes_stop(self) -> bool:
        """Whether a stop of any kind, or what was queued before one, is not yet confirmed."""
        return bool(self.owed or self.flying or self.hub.commands.waiting())

    def drop_commands(self, reason: str) -> int:
        """Empty the queue, so that nothing starts a train later. Returns how many are lost."""
        commands, command, count = self.hub.commands, self._command, 0
        while (lane := commands.peek(command)) >= 0:
            if lane == ORDINARY:
                commands.expire_next()
                order = orders.order_of(command, self.uid)
                if not orders.is_stop(order) and order >> orders.WHAT_AT != orders.LOOK:
                    if not count:
                        self.refuse("commands were dropped, as " + reason)
                    count += 1
            elif lane != CANCELLED:
                commands.advance(lane)
            self._discard(command, True)
        return count

    # What the hub calls.

    def start(self) -> None:
        self.hub.listen(self, HEARD_KINDS)

    def close(self) -> None:
        self.drop_commands("it is being closed")
        if self.owes_stop() or self.coils.count:
            if keeper := kept_stops(self.context):
                keeper.store_all()

    def flush(self) -> None:
        """Hand out orders while the line takes them. Call it whenever the line frees up."""
        if self.owed or self.hub.commands.waiting():
            self._serve()

    def tick(self, now_ms: int) -> None:
        if self._retry_ticks:
            self._retry_ticks -= 1
        if self.coils.count:
            self._release_due(now_ms)
        self.flush()
        if self.has_doubts and self.online and not self.owes_stop():
            self._look_again()

    def housekeep(self, now_ms: int) -> None:
        if self.owed and not self.online:
            kept_stops(self.context)
        if self._calm_housekeeps and self.online and not self.hub.commands.waiting():
            self._calm_housekeeps -= 1
            # By now each client has seen how its locomotive stands, and asking again may work.
            for locomotive in () if self._calm_housekeeps else self.locomotives.values():
                locomotive.missed_direction = 0
                locomotive.knowledge &= ~UNREADABLE

    def turn_away(self, command: bytearray) -> None:
        """The queue has no place for it."""
        order = self._discard(command, False)
        if order >> orders.WHAT_AT == orders.DIRECTION:
            if locomotive := self.locomotive(order & orders.LOC_ID):
                locomotive.missed_direction = _OUT_OF_TURN | command[9]

    def on_record(self, question: bytearray) -> None:
        """These need nothing from the line, so they do not queue behind it."""
        if question[1] != record.PING:
            from gleislink_firmware.stations.questions import answer_question

            answer_question(self, question)
        elif self.online:
            self.respond(record.PING, self.uid + _VERSION_AND_TYPE)

    def fault(self) -> str:
        return "" if self.online else "silent_station"

    def status(self) -> "dict[str, object]":
        return {
            "online": self.online,
            "refusals": self.refusals,
            "failures": self.failures,
            "stops_waiting": len(self.owed),
        }

    # From the queue to the line.

    def _discard(self, command: bytearray, was_queued: bool) -> int:
        """For a command that does not go out in its turn. Returns its order."""
        order = orders.order_of(command, self.uid)
        answers = 1 + (was_queued and command[1] == record.SPEED and command[MERGED_AT])
        if not order:
            self._pass_on(command)
        elif orders.is_stop(order):
            self._retry_ticks = 0
            self.owe(order, answers)
        else:
            self._turn_down(order, answers)
        return order

    def _turn_down(self, order: int, answers: int) -> None:
        what = order >> orders.WHAT_AT
        locomotive = orders.BRAKE <= what <= orders.LOOK and self.locomotive(order & orders.LOC_ID)
        self.answer(order, answers)
        if locomotive:
            self.show(locomotive)
            if what == orders.DIRECTION and locomotive.missed_direction < _OUT_OF_TURN:
                locomotive.missed_direction = order >> orders.ARGUMENT_AT & orders.ARGUMENT
            if what == orders.DIRECTION:
                self._calm_housekeeps = _CALM_HOUSEKEEPS

    def _pass_on(self, command: bytearray) -> None:
        length = command[record.LENGTH_AT]
        kind = record.READ_CONFIG if length == 7 else length == 8 and record.WRITE_CONFIG
        if command[1] == record.SYSTEM:
            Contract.on_record(self, command)
        elif command[1] == kind and record.loc_id(command) >= 0:
            self.program(command)

    def _serve(self) -> None:
        commands, command, owed = self.hub.commands, self._command, self.owed
        if (owed or commands.stop_waiting() or not self.online) and not self._serve_stops():
            return
        # A coil that will not go off must not hold up the trains.
        while not owed or (self._retry_ticks and min(owed) >> orders.WHAT_AT == orders.RELEASE):
            lane = commands.peek(command)
            if lane == CANCELLED:
                self._discard(command, True)
            elif lane != ORDINARY or not self._take(command) or self.flying:
                return

    def _serve_stops(self) -> bool:
        """Returns whether other commands can follow."""
        commands, owed = self.hub.commands, self.owed
        while commands.stop_waiting():
            commands.pop(self._command)
            self._discard(self._command, True)
        while owed and not self._retry_ticks and self._may_start(order := min(owed)):
            self._start(order, owed.pop(order))
        if self.online or not (reason := self.obstacle()):
            return True
        self.drop_commands(reason)
        if owed and not self._told_of_stop:
            self._told_of_stop = True
            self.hub.notify("%s: a stop is waiting to be sent, as %s" % (self.title, reason))
        return False

    def _take(self, command: bytearray) -> bool:
        order = orders.order_of(command, self.uid)
        if order >> orders.WHAT_AT == orders.RELEASE and not self.ends_pulses:
            # A queue squeezes a coil's "on" and "off" together.
            if 0 <= ticks_diff(self.hub.now_ms(), self.thrown_ms) < _SHORTEST_PULSE_MS:
                if self.coils.is_on(_coil_of(order)):
                    return False
        if not (self._may_start(order) if order else self.ready(False) and not self.flying):
            return False
        self.hub.commands.advance(ORDINARY)
        if order >> orders.WHAT_AT == orders.THROW:
            self._pulse_ms = min(record.word(command, 6) * 10 or self.coil_ms, self.max_coil_ms)
        if order:
            self._start(order, 1 + (command[1] == record.SPEED and command[MERGED_AT]))
        else:
            self._pass_on(command)
        return True

    def _may_start(self, order: int) -> bool:
        what = order >> orders.WHAT_AT
        if order in self.flying if what <= orders.ZERO else self.flying:
            return False
        if not self.ready(what <= orders.BRAKE):
            return False
        is_for_locomotive = orders.BRAKE <= what <= orders.LOOK
        self._subject = self.locomotive(order & orders.LOC_ID) if is_for_locomotive else None
        return self.may_send(order, self._subject)

    def _start(self, order: int, answers: int) -> None:
        what, locomotive = order >> orders.WHAT_AT, self._subject
        if what == orders.LOOK:
            self.answer(order, answers)
            return
        if what == orders.DIRECTION and locomotive and locomotive.knowledge == KNOWN:
            if order >> orders.ARGUMENT_AT & orders.ARGUMENT == record.TOGGLE_DIRECTION:
                order -= record.REVERSE - locomotive.forward << orders.ARGUMENT_AT
        self.flying[order] = answers
        if what == orders.GO:
            self.paces_links = False
        elif what == orders.SPEED:
            self._driven = locomotive
        if reason := self._objection(order, what, locomotive):
            # Programs switch every function and coil off when they start.
            if what == orders.RELEASE or (what == orders.FUNCTION and not order & _ON):
                answers = self.flying.pop(order)
                self.answer(order, answers)
            else:
                self.decline(order, reason)
        elif what == orders.RELEASE and self.ends_pulses:
            self.confirm(order)
        else:
            self.send(order, locomotive)  # type: ignore[arg-type]

    def _objection(self, order: int, what: int, locomotive: "Locomotive | None") -> str:
        loc_id, argument = order & orders.LOC_ID, order >> orders.ARGUMENT_AT & orders.ARGUMENT
        if locomotive:
            if what == orders.SPEED and argument > locomotive.speed:
                if locomotive.missed_direction and _faces_wrong_way(locomotive):
                    return "its direction could not be set"
                if self.track == POWER_HALTED:
                    return "all locomotives are held until Go"
            elif what == orders.FUNCTION and argument >> 1 > self.highest_function:
                return "F%d is above F%d, its highest" % (argument >> 1, self.highest_function)
        elif orders.RELEASE <= what <= orders.THROW:
            if loc_id >> 12 != record.MM_ACCESSORY >> 12:
                return "0x%04X is no Motorola or DCC accessory" % loc_id
            if loc_id & 0x7FF >= self.highest_accessory:
                return "the highest is %d" % self.highest_accessory
            if argument > self.highest_position:
                return "it has the positions 0 and 1, not %d" % argument
            self.accessory_ranges |= AS_DCC if loc_id & OTHER_ACCESSORY else AS_MM
            self.coils.switched_off(_coil_of(order))
            if self.shares_addresses:
                self.coils.switched_off(_coil_of(order ^ OTHER_ACCESSORY))
        elif orders.BRAKE <= what <= orders.LOOK:
            if not address_of(loc_id):
                return "0x%04X is no Motorola or DCC locomotive" % loc_id
            if not self.drives(loc_id):
                return "the station has no such address"
            if what == orders.BRAKE:
                self.owe(orders.HALT_ORDER, 0)
            return "%d others are in use" % MAX_LOCOMOTIVES
        return ""

    def _look_again(self) -> None:
        for key in self.locomotives:
            locomotive = self.locomotives[key]
            if locomotive.knowledge == UNKNOWN:
                look = orders.LOOK << orders.WHAT_AT | locomotive.loc_id
                if not (self.ready(False) and self.may_send(look, locomotive)):
                    return
        self.has_doubts = False

    def time_coil(self, order: int) -> None:
        self.thrown_ms = now_ms = self.hub.now_ms()
        self._release_due(now_ms)
        self.coils.switched_on(_coil_of(order), now_ms, self._pulse_ms)

    def _release_due(self, now_ms: int) -> None:
        while (coil := self.coils.due(now_ms)) >= 0:
            self.release_coil(coil)


def _roomy_dict() -> "dict[int, int]":
    """MicroPython keeps the places of removed entries, so a Stop needs no heap."""
    table = dict.fromkeys(range(4), 0)
    while table:
        table.popitem()
    return table


def _faces_wrong_way(locomotive: "Locomotive") -> bool:
    missed = locomotive.missed_direction & ~_OUT_OF_TURN
    return missed > 0 and missed != record.REVERSE - locomotive.forward


def _coil_of(order: int) -> int:
    return (order & orders.LOC_ID) << 8 | order >> orders.ARGUMENT_AT & 0xFF


def _apply(locomotive: "Locomotive", what: int, argument: int) -> None:
    if what == orders.FUNCTION:
        bit = 1 << (argument >> 1)
        locomotive.functions = locomotive.functions & ~bit | (bit if argument & 1 else 0)
    elif what == orders.DIRECTION:
        locomotive.knowledge = KNOWN
        if locomotive.missed_direction < _OUT_OF_TURN:
            locomotive.missed_direction = 0
        if argument == record.FORWARD + locomotive.forward:  # a real change stops it
            locomotive.forward = not locomotive.forward
            locomotive.step = locomotive.speed = 0
    elif what <= orders.SPEED:
        locomotive.speed = argument if what == orders.SPEED else 0
        locomotive.step = record.speed_to_step(locomotive.speed, locomotive.steps)


def _name_of(order: int) -> str:
    what = order >> orders.WHAT_AT
    if orders.RELEASE <= what <= orders.THROW:
        return "accessory %d" % ((order & 0x7FF) + 1)
    return "locomotive %d" % (order & 0x3FFF) if orders.BRAKE <= what < orders.GO else "track"
