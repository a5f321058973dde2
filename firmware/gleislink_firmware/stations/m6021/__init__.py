"""A 6021 or 6020 as the hub's station. The board is one more throttle and keyboard on its bus."""

from gleislink.clock import ticks_diff
from gleislink.cs2 import record
from gleislink.m6021.codes import (
    CLASS,
    COIL_ON,
    DECODERS,
    EXTENDED_REQUEST,
    FUNCTION_KEYS,
    KEYBOARD,
    LAST_ADDRESS,
    LIGHT,
    MODE,
    OCCUPIED,
    POSITION,
    REVERSE,
    SHORTEST_COIL_MS,
    STEPS,
    TAKEOVER,
    THROTTLE,
    WITH_DIRECTION,
)
from gleislink.viper import const
from gleislink_firmware.drivers.m6021_listener import CENTRAL, FRAME, GO, STOP, WIRES
from gleislink_firmware.stations import driving_method, orders
from gleislink_firmware.stations.contract import HEARD_KINDS, Contract
from gleislink_firmware.stations.m6021.exchange import Exchange
from gleislink_firmware.stations.m6021.power import Power
from gleislink_firmware.stations.m6021.reports import M6021Reports, faces_forward
from gleislink_firmware.stations.mirror import KNOWN

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.context import Context
    from gleislink_firmware.drivers.m6021_bus import Bus
    from gleislink_firmware.interfaces import MaybeNone
    from gleislink_firmware.stations.mirror import Locomotive

_REVERSE_TICKS = const(10)  # old decoders must see the reverse position on the track
_SEARCH_TICKS = const(25)
_MAX_STEERING_REQUESTS = const(5)  # one to learn, and two reversals
_NUMBER_FILE = "/m6021.bin"  # the number from the chain, and `m6021.device` as it was then


class M6021(M6021Reports):
    name = "m6021"
    title = "6021"
    needs_contact = False  # commands may wait for the first question

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self._spare_device = context.settings["m6021.device"]
        try:  # the central unit keeps a locomotive for the number that drove it last
            with open(context.folder + _NUMBER_FILE, "rb") as file:
                kept = file.read(3)
            if len(kept) == 2 and 0 < kept[0] < 16 and kept[1] == self._spare_device:
                self._spare_device = kept[0]
        except OSError:
            pass  # it has never been given one
        self._takes_over: bool = context.settings["m6021.takeover"]
        self._bus: Bus | MaybeNone = None
        self._order = 0  # that the exchange is for, if any
        self._called: Any = None  # the locomotive of the last request
        self._wants_forward: bool | None = None
        self._pause_ticks = self._steering_requests = 0
        self._has_cut = False  # the power, as a locomotive could not be reached
        self.bind_busiest("_receive _ask_knob _ask time_recall")

    def poll(self) -> None:
        self._receive(0)

    def start(self) -> None:
        self._bus = bus = self.context.open("m6021")
        self._exchange = Exchange(bus)
        self._power = Power(self, bus, self.context.settings["m6021.probe_ms"])
        self._pause_ticks = self._order = 0
        self.make_spare()
        bus.start(False)
        if bus.listener.doorbell is not None:
            self.hub.watch(self, bus.listener.doorbell, self._receive)
            self.poll = None  # type: ignore[assignment,method-assign]
        self.hub.listen(self, HEARD_KINDS + bytes((record.SYSTEM,)))

    def close(self) -> None:
        self.go_offline()
        for order in list(self.flying):
            self.lose(order)
        for decoder in range(DECODERS):
            if self.releases[decoder]:
                self.release_coil(record.MM_ACCESSORY + 4 * decoder << 8)
        Contract.close(self)
        if self._bus:
            self._bus.close()

    def _receive(self, events: int) -> None:
        if events and self.hub.commands.stop_waiting():  # reading the bus may take 4 ms
            Contract.flush(self)
        listener = self._bus.listener
        self._bus.poll()
        kind = listener.take()
        if kind:
            while kind:
                if kind == FRAME:
                    # An answer that nobody awaits any more breaks off after its first byte, just
                    # as those do that mean "the track is off" or "no extended mode".
                    frame = listener.frame
                    if listener.length != 1 or listener.acknowledged or frame[0] < KEYBOARD:
                        self._on_frame(frame, listener.length)
                elif kind == WIRES:
                    self._power.on_wires(listener.wires)
                    if listener.wires & (STOP | GO) == STOP | GO:  # for a second, that is a reset
                        self.doubt_all()
                kind = listener.take()
            self.flush()

    def flush(self) -> None:
        """Stops go first, then the probe, and then other commands."""
        if self._power.probe_ticks == 1 and not (self.owed or self.hub.commands.stop_waiting()):
            self._probe()
        Contract.flush(self)
        if self._power.probe_ticks == 1:
            self._probe()
        if orders.HALT_ORDER in self.flying:  # it has none, so each locomotive is sent speed 0
            if not (
                self._order or (self.owed and min(self.owed) >> orders.WHAT_AT <= orders.ZERO)
            ):
                self.confirm(orders.HALT_ORDER)
                self.set_track(self.track)  # shows again what a throttle has kept moving

    def ready(self, urgent: bool) -> bool:
        return urgent or not (self._exchange.open or self._pause_ticks)

    def tick(self, now_ms: int) -> None:
        bus = self._bus
        self._receive(0)
        bus.tick()
        if bus.paused:
            self.online = True
            self._power.note(False)
        elif bus.stuck and (self.online or not self.needs_contact):
            self.hub.notify("6021 bus: " + bus.stuck)
            self._lose_station()
        if self._exchange.has_failed():
            order, self._order = self._order, 0
            if order and order >> orders.WHAT_AT <= orders.ZERO and not self._has_cut:
                self._has_cut = True
                self.refuse("a locomotive cannot be reached to stop it; pressing Stop")
                self._power.cut()
            if order:
                self.lose(order)
            self._lose_station()
        if self._pause_ticks:
            self._pause_ticks = 0 if self.owed else self._pause_ticks - 1
            if not self._pause_ticks:
                self._ask_knob(0)
        self.time_recall()
        self._power.tick()
        Contract.tick(self, now_ms)
        # Writing flash stops interrupts, so it waits until the numbering is over and all is sent.
        if 0 < bus.device != self._spare_device and self.knows_mode:
            if not (self._exchange.open or self.flying or self.owed):
                self._keep_number()

    if not TYPE_CHECKING:  # or mypy would take any misspelt name for one of them

        def __getattr__(self, name: str) -> object:
            return driving_method(self.context, name)

    def _keep_number(self) -> None:
        self._spare_device = number = self._bus.device
        try:
            with open(self.context.folder + _NUMBER_FILE, "wb") as file:
                file.write(bytes((number, self.context.settings["m6021.device"])))
        except OSError as error:
            self.hub.log.add("the 6021's throttle number was not stored: %s" % error)

    def fault(self) -> str:
        return "line_stuck" if self._bus and self._bus.stuck else Contract.fault(self)

    def status(self) -> "dict[str, object]":
        status = Contract.status(self)
        if self._bus:
            status.update(self._bus.status())
            status["repeats"] = self._exchange.repeats
            status["device"] = self._bus.device or self._spare_device
            status["mode"] = "extended" if self.extended else "H0"
        return status

    def on_record(self, question: bytearray) -> None:
        """Go must not queue behind commands that a stopped 6020 holds up until Go."""
        if question[1] != record.SYSTEM:
            Contract.on_record(self, question)
        elif 0 <= record.sub_command(question) <= record.HALT:
            self._power.go_is_stuck = (
                self._bus.paused and orders.order_of(question, self.uid) == orders.GO_ORDER
            )

    def owe(self, order: int, answers: int) -> None:
        Contract.owe(self, order, answers)
        if order <= orders.HALT_ORDER and order in self.flying:  # which may take a while
            self.flying[order] += self.owed.pop(order)
            if order == orders.STOP_ORDER:
                self._power.switch(order)

    def _probe(self) -> None:
        if self._bus.stuck or not self.ready(False):
            return
        self._power.probe_ticks = self._power.period_ticks
        if not (self.online and self.knows_mode):
            self._exchange.ask(MODE, 0x6F, 0x40)
            return
        decoder = DECODERS - 1
        while decoder >= 0 and not self.releases[decoder]:
            decoder -= 1
        if decoder < 0:
            decoder = DECODERS - 1
            while decoder and self.coils_on[decoder]:  # cut nobody's pulse short
                decoder -= 1
        self._ask_coil(decoder, 0)

    def _lose_station(self) -> None:
        self.set_online(False)
        self.needs_contact = True
        self._power.probe_ticks = _SEARCH_TICKS

    # Orders.

    def may_send(self, order: int, locomotive: "Locomotive | None") -> bool:
        what = order >> orders.WHAT_AT
        if what <= orders.HALT:
            return True
        if orders.RELEASE <= what <= orders.THROW and self.coils_on[(order & 0xFF) >> 2]:
            if 0 <= ticks_diff(self.hub.now_ms(), self.thrown_ms) < SHORTEST_COIL_MS:
                return False
        is_worth_a_try = what <= orders.ZERO and self.needs_contact and not self._has_cut
        return (self.online or is_worth_a_try) and self.ready(False)

    def send(self, order: int, locomotive: "Locomotive") -> None:
        what, argument = order >> orders.WHAT_AT, order >> orders.ARGUMENT_AT & orders.ARGUMENT
        if what == orders.STOP or what == orders.GO:
            self._power.switch(order)
        elif what == orders.STEPS:
            self.confirm(order)
        elif what >= orders.RELEASE:
            self._send_coil(order, what == orders.THROW)
        elif what != orders.HALT:
            self._order, self._called = order, locomotive
            if what == orders.DIRECTION:
                self._wants_forward = (None, True, False, None)[argument]  # none for a toggle
                self._steering_requests = 0
                self._steer()
            elif what == orders.FUNCTION:
                self._ask_function(locomotive, argument >> 1, argument & 1)
            else:
                self._ask_knob(_knob_for(argument) if what == orders.SPEED else 0)

    def _send_coil(self, order: int, on: bool) -> None:
        decoder, coil = (order & 0xFF) >> 2, _coil_of(order)
        if not on and 0 < self.coils_on[decoder] != coil:
            self.confirm(order)  # "off" would cut its successor short
        else:
            self._order = order
            self._ask_coil(decoder, coil if on else 0)

    def _ask_function(self, locomotive: "Locomotive", number: int, on: int) -> None:
        """The bus has one frame for speed and light, and one for f1 to f4."""
        if number:
            self._ask(FUNCTION_KEYS, (locomotive.functions & ~(1 << number) | on << number) >> 1)
        elif locomotive.knowledge == KNOWN:
            self._ask_knob(locomotive.step and locomotive.step + 1, on)
        elif on or locomotive.functions & 1:
            self._ask_knob(0, on)
        else:  # apps send that with any function, and it must not stop a train that is under way
            self.answer(self._order, self.flying.pop(self._take_order()))

    def _ask_knob(self, position: int, light: int = -1, form: int = EXTENDED_REQUEST) -> None:
        if light < 0:
            light = self._called.functions & 1
        self._ask(THROTTLE, (form if self.extended else 0) | light * LIGHT | position)

    def _ask(self, device_class: int, data: int) -> None:
        sender = device_class | (self._bus.device or self._spare_device) << 1
        self._exchange.ask(sender, (self._called.loc_id & 0xFF) % LAST_ADDRESS, data)

    def _ask_coil(self, decoder: int, coil: int) -> None:
        self._exchange.ask(KEYBOARD | decoder >> 2 << 1, (decoder & 3) << 4 | coil)

    def _steer(self) -> None:
        """The next step towards the wanted direction. The extended mode's answers show it."""
        locomotive = self._called
        self._steering_requests += 1
        if locomotive.knowledge != KNOWN:
            self._ask_knob(0)
            return
        if self._wants_forward is None:
            self._wants_forward = not locomotive.forward
        if self._wants_forward == locomotive.forward:
            self.confirm(self._take_order())
        elif self._steering_requests > _MAX_STEERING_REQUESTS:
            self.decline(self._take_order(), "the central unit does not turn it round")
        else:
            self._ask_knob(0 if locomotive.modes else REVERSE)

    def _take_order(self) -> int:
        order, self._order = self._order, 0
        return order

    # What the central unit says.

    def _on_frame(self, frame: bytearray, length: int) -> None:
        is_ours = self._exchange.is_answered_by(frame, length)
        if not is_ours and self._exchange.is_overtaken_by(frame):
            return
        device_class = frame[0] & CLASS
        if device_class == KEYBOARD and (length == 1 or (length == 3 and frame[1] == CENTRAL)):
            self._power.note(length == 3)
        if is_ours and device_class == KEYBOARD and self._order:
            self._on_coil_answer(self._take_order(), length == 3, frame[2])
        elif is_ours and (device_class == THROTTLE or device_class == FUNCTION_KEYS):
            self._on_locomotive_answer(device_class, frame[3] if length == 4 else -1)
        elif self.note_frame(frame, length):
            self._on_reset()
        if is_ours and device_class == MODE:
            self.online, self._has_cut, self._power.probe_ticks = True, False, 1
        elif device_class == KEYBOARD and length == 3 and b"\1" in self.releases:
            self._power.probe_ticks = 1

    def _on_reset(self) -> None:
        """Every direction is forgotten, so no speed that was to follow one may go out."""
        self._power.probe_ticks = _SEARCH_TICKS
        self.drop_commands("it has restarted")
        if self._order and not orders.is_stop(self._order):
            self._exchange.end()
            self.lose(self._take_order())

    def _on_coil_answer(self, order: int, is_complete: bool, data: int) -> None:
        decoder = (order & 0xFF) >> 2
        if is_complete:
            self.note_decoder(decoder, data & 15, _coil_of(order))
        elif order >> orders.WHAT_AT == orders.THROW:
            self.decline(order, "the track is off, so it stays")
            return
        else:
            self.releases[decoder] = 1
        self.confirm(order)

    def _on_locomotive_answer(self, device_class: int, data: int) -> None:
        locomotive, what = self._called, self._order >> orders.WHAT_AT
        if data < 0 or (device_class == THROTTLE and data >= OCCUPIED):
            if self._order:
                self._on_refusal(data)
            return
        if device_class == THROTTLE:
            forward = faces_forward(locomotive, data)
            data = data & (LIGHT | POSITION) | WITH_DIRECTION | forward << 5
            if what == orders.DIRECTION and locomotive.speed:
                # Steering has stopped it. Told as somebody's command, that would stop its consist.
                locomotive.step = locomotive.speed = 0
                for loc_id in (locomotive.loc_id, locomotive.twin):
                    if loc_id:
                        self.tell(record.SPEED, 6, loc_id, 0, False)
            if what == orders.DIRECTION and forward == self._wants_forward:
                locomotive.forward, locomotive.step, locomotive.speed = forward, 0, 0
                what = orders.SPEED  # it is done
        if what and what != orders.DIRECTION:
            self.confirm(self._take_order())
        self.note_answer(locomotive, device_class, data)
        if not self.spare:
            self.make_spare()
        if locomotive.modes and self._exchange.request[3] & POSITION == REVERSE:
            self._pause_ticks = _REVERSE_TICKS if device_class == THROTTLE else 0
        elif self._order:
            self._steer()

    def _on_refusal(self, data: int) -> None:
        asked, locomotive = self._exchange.request[3], self._called
        if data < 0:
            self.decline(self._take_order(), "the track is off")
            return
        if self._takes_over and asked & CLASS == EXTENDED_REQUEST:
            self._ask_knob(asked & POSITION, bool(asked & LIGHT), TAKEOVER)
            return
        order = self._take_order()
        reason = "it is occupied by "
        reason += "throttle %d" % (data >> 1 & 15) if data & CLASS == OCCUPIED else "a throttle"
        if order >> orders.WHAT_AT > orders.ZERO:
            self.decline(order, reason)
        elif locomotive.knowledge == KNOWN and not locomotive.step:
            self.confirm(order)
        else:
            self.decline(order, reason + ", and was not stopped; pressing Stop")
            self._power.cut()


def _knob_for(speed: int) -> int:
    return speed and record.speed_to_step(speed, STEPS) + 1  # position 1 reverses


def _coil_of(order: int) -> int:
    return COIL_ON | (order & 3) << 1 | order >> orders.ARGUMENT_AT & 1


def create(context: "Context") -> M6021:
    return M6021(context)
