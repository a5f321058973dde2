"""What a station is known to hold, and how clients hear of it: rules 3 and 7 of the contract.

Only what the station has confirmed or reported is stored here. Where it has one range of
addresses, a decoder has one state, which is told under its Motorola and its DCC Loc-ID.
"""

from gleislink.cs2 import record
from gleislink.viper import const, micropython
from gleislink_firmware.hub.layout import POWER_HALTED, POWER_ON, POWER_OVERLOAD, POWER_UNKNOWN
from gleislink_firmware.hub.port import Station
from gleislink_firmware.stations import orders

TYPE_CHECKING = False
if TYPE_CHECKING:
    from gleislink_firmware.context import Context

MAX_LOCOMOTIVES = const(128)
CURRENT_CHANNEL = const(1)  # as on a Gleisbox
VOLTAGE_CHANNEL = const(3)
UID_PREFIX = b"gt"
OTHER_ACCESSORY = const(0x800)  # what tells a Motorola accessory's Loc-ID from a DCC one's
AS_MM = const(1)
AS_DCC = const(2)

# A locomotive's knowledge.
UNKNOWN = const(0)
UNREADABLE = const(1)  # the station has just been asked in vain
KNOWN = const(2)

_MAX_MM_ADDRESS = const(255)
_MAX_DCC_ADDRESS = const(10239)
_RESERVED_ACCESSORIES = const(0x3400 >> 10)
_WRITTEN = const(0x80)
_VERIFIED = const(0x40)


class Locomotive:
    def __init__(self, loc_id: int, steps: int) -> None:
        self.loc_id = loc_id
        self.twin = 0  # its other Loc-ID, once somebody has used that
        self.steps = steps
        self.step = self.speed = self.functions = 0
        self.forward = True
        self.knowledge = UNKNOWN
        self.was_asked_in_vain = False  # for its direction, by a client
        self.missed_direction = 0  # one that was commanded in vain
        self.modes = 0  # the station's to use


def address_of(loc_id: int) -> int:
    """A locomotive's address, or 0 if the Loc-ID is not that of a Motorola or DCC one."""
    if 0 < loc_id - record.DCC_LOCO <= _MAX_DCC_ADDRESS:
        return loc_id - record.DCC_LOCO
    return loc_id if 0 < loc_id <= _MAX_MM_ADDRESS else 0


class Mirror(Station):
    title = "Station"  # the name that programs show
    shares_addresses = False  # between Motorola and DCC
    halt_holds = False  # until Go, after which the locomotives resume their speeds
    default_steps = 14

    def __init__(self, context: "Context") -> None:
        super().__init__(context.hub)
        self.context = context
        self.uid = UID_PREFIX + context.uid[2:]
        self.hash = record.hash_of(int.from_bytes(self.uid, "big"))
        self.track = POWER_UNKNOWN
        self.measurements: dict[int, int] = {}  # by channel, in mA and mV
        self.locomotives: dict[int, Locomotive] = {}  # by Loc-ID & key_mask
        self.key_mask = orders.LOC_ID ^ (record.DCC_LOCO if self.shares_addresses else 0)
        self.accessory_ranges = 0  # AS_MM and AS_DCC, as clients have used them
        self.has_doubts = False
        self.spare: Locomotive | None = None  # making one would hold a command up for 0.4 ms
        self._report = bytearray(record.SIZE)
        self._speed_report = bytearray(record.make(record.SPEED, self.hash, bytes(6)))

    def drives(self, loc_id: int) -> bool:
        return address_of(loc_id) > 0

    def may_forget(self, locomotive: Locomotive) -> bool:
        return not (locomotive.speed or locomotive.missed_direction)

    def locomotive(self, loc_id: int) -> "Locomotive | None":
        """None if the station cannot drive it, or if it is new and all others are busy."""
        locomotives = self.locomotives
        found = locomotives.get(loc_id & self.key_mask)
        if found and (found.loc_id == loc_id or found.twin == loc_id):
            return found
        if not self.drives(loc_id):
            return None
        if found:
            found.twin = loc_id
            self._show(found, loc_id)
        elif len(locomotives) < MAX_LOCOMOTIVES or self._forget_one():
            found = locomotives[loc_id & self.key_mask] = self.spare or Locomotive(0, 0)
            found.loc_id, found.steps, self.spare = loc_id, self.default_steps, None
            if self.hub.layout.knows(loc_id):
                found.forward = self.hub.layout.forward(loc_id)
                found.functions = self.told_functions(loc_id)
        return found

    def make_spare(self) -> None:
        try:
            self.spare = Locomotive(0, 0)
        except MemoryError:
            pass  # locomotive() tries again

    def _forget_one(self) -> bool:
        for key, old in self.locomotives.items():
            if self.may_forget(old):
                self.doubt(self.locomotives.pop(key))
                return True
        return False

    def doubt(self, locomotive: Locomotive) -> None:
        """It may have changed unseen, so the station is asked again."""
        locomotive.knowledge, self.has_doubts = UNKNOWN, True
        self.hub.layout.doubt_direction(locomotive.loc_id)
        self.hub.layout.doubt_direction(locomotive.twin)

    def doubt_all(self) -> None:
        for key in self.locomotives:  # values() would allocate
            self.doubt(self.locomotives[key])

    # What the station's own buttons and handhelds have done, or what it tells when asked.

    def note_track(self, state: int) -> None:
        before = self.track
        if state == before:
            return
        if state != POWER_HALTED or before != POWER_ON:
            self.tell(record.SYSTEM, 5, 0, POWER_ON <= state <= POWER_HALTED, True)
        if state == POWER_HALTED:
            self.tell(record.SYSTEM, 5, 0, record.HALT, True)
        elif state == POWER_OVERLOAD:
            self.respond(record.SYSTEM, self.uid + bytes((record.OVERLOAD, CURRENT_CHANNEL)))
        self.set_track(state)

    def set_track(self, state: int) -> None:
        self.track = state
        # A sender that is held back has its Stop held back too, which only a dead track allows.
        self.paces_links = state != POWER_UNKNOWN and not POWER_ON <= state <= POWER_HALTED
        for key in () if state == POWER_HALTED or state == POWER_UNKNOWN else self.locomotives:
            if self.locomotives[key].speed:  # a Halt has shown it as standing
                self.show(self.locomotives[key])

    def note_steps(self, locomotive: Locomotive, steps: int) -> None:
        locomotive.steps, locomotive.step = steps, record.speed_to_step(locomotive.speed, steps)

    def note(self, locomotive: Locomotive, step: int, forward: bool, functions: int) -> None:
        """`functions` has F0 in bit 0."""
        is_rest_known = (
            forward == locomotive.forward
            and functions == locomotive.functions
            and locomotive.knowledge == KNOWN
            and not locomotive.twin
        )
        if step != locomotive.step:
            locomotive.step = step
            locomotive.speed = record.step_to_speed(step, locomotive.steps)
            if is_rest_known and self.track != POWER_HALTED:  # a turning knob, which fills a line
                # Faster than tell(). One more variable would put this call's frame on the heap.
                report = self._speed_report
                report[1] = record.SPEED
                report[7] = locomotive.loc_id >> 8
                report[8] = locomotive.loc_id & 0xFF
                report[9] = locomotive.speed >> 8
                report[10] = locomotive.speed & 0xFF
                self.hub.publish(report, self.source)
                report[1] = record.SPEED | record.RESPONSE
                self.hub.publish(report, self.source)
        if not is_rest_known:
            locomotive.forward, locomotive.functions = forward, functions
            locomotive.knowledge = KNOWN
            self.show(locomotive)

    def note_coil(self, loc_id: int, position: int, on: bool, external: bool = True) -> None:
        self.tell(record.ACCESSORY, 6, loc_id, position << 8 | on, external)
        if not self.shares_addresses:
            return
        loc_id ^= OTHER_ACCESSORY
        in_use = self.accessory_ranges & (AS_DCC if loc_id & OTHER_ACCESSORY else AS_MM)
        if in_use or (self.context.port("controls") and loc_id >> 10 != _RESERVED_ACCESSORIES):
            self.tell(record.ACCESSORY, 6, loc_id, position << 8 | on, True)
        else:
            self._store(record.ACCESSORY, 6, loc_id, position << 8 | on)

    def report_contact(self, number: int, occupied: bool, device: int = 0) -> None:
        report = self._report
        record.fill(report, record.S88_EVENT | record.RESPONSE, self.hash, 8, number, 0)
        report[5], report[6] = device >> 8, device & 0xFF
        report[9], report[10] = self.hub.layout.contact(number, device), bool(occupied)
        self.publish(report)

    def report_cv(self, loc_id: int, cv: int, value: int) -> None:
        """A `value` below zero means that the decoder did not answer."""
        if value < 0:
            self.tell(record.READ_CONFIG, 6, loc_id, cv & 0x3FF, False)
        else:
            self.tell(record.READ_CONFIG, 7, loc_id, (cv & 0x3FF) << 8 | value, False)

    def report_cv_written(
        self, loc_id: int, cv: int, value: int, written: bool, verified: bool = False
    ) -> None:
        result = (_WRITTEN if written else 0) | (_VERIFIED if verified else 0)
        self.tell(record.WRITE_CONFIG, 8, loc_id, (cv & 0x3FF) << 16 | value << 8 | result, False)

    # Telling the clients.

    @micropython.native
    def tell(self, kind: int, length: int, target: int, argument: int, external: bool) -> None:
        """What no client has commanded is `external`, and goes out as a command too.

        Rocrail follows other parties' commands, RailControl the responses.
        """
        report, publish = self._report, self.hub.publish
        record.fill(report, kind, self.hash, length, target, argument)
        if external:
            publish(report, self.source)
        report[1] |= record.RESPONSE
        publish(report, self.source)

    def respond(self, kind: int, data: bytes) -> None:
        self.publish(record.make(kind | record.RESPONSE, self.hash, data))

    def _store(self, kind: int, length: int, target: int, argument: int) -> None:
        """For what the links must be able to look up, but no client has to hear."""
        record.fill(self._report, kind | record.RESPONSE, self.hash, length, target, argument)
        self.hub.layout.feed(self._report, kind | record.RESPONSE)

    def told_functions(self, loc_id: int) -> int:
        layout = self.hub.layout
        return layout.functions(loc_id, 16, 16) << 16 | layout.functions(loc_id, 0, 16)

    def show(self, locomotive: Locomotive) -> None:
        """Tell the clients where it differs from what they have been told."""
        self._show(locomotive, locomotive.loc_id)
        if locomotive.twin:
            self._show(locomotive, locomotive.twin)
        if locomotive.knowledge == KNOWN:
            locomotive.was_asked_in_vain = False

    def _show(self, locomotive: Locomotive, loc_id: int) -> None:
        layout, turns = self.hub.layout, False
        if locomotive.knowledge == KNOWN:
            direction = record.REVERSE - locomotive.forward
            turns = layout.forward(loc_id) != locomotive.forward or locomotive.was_asked_in_vain
            if turns:
                self.tell(record.DIRECTION, 5, loc_id, direction, True)
            else:
                self._store(record.DIRECTION, 5, loc_id, direction)
        speed = 0 if self.track == POWER_HALTED else locomotive.speed
        # Programs zero their speed on any direction frame.
        if layout.speed(loc_id) != speed or (turns and speed):
            self.tell(record.SPEED, 6, loc_id, speed, True)
        changed, number = locomotive.functions ^ self.told_functions(loc_id), 0
        while changed >> number:
            if changed >> number & 1:
                on = locomotive.functions >> number & 1
                self.tell(record.FUNCTION, 6, loc_id, number << 8 | on, True)
            number += 1

    def answer(self, order: int, count: int) -> None:
        """Give `count` responses to `order`, with the state as it is now."""
        what, loc_id = order >> orders.WHAT_AT, order & orders.LOC_ID
        argument, kind, length = order >> orders.ARGUMENT_AT & orders.ARGUMENT, record.SYSTEM, 5
        found = self.drives(loc_id) and self.locomotives.get(loc_id & self.key_mask)
        locomotive = found or _NOBODY
        is_known, is_query = locomotive.knowledge == KNOWN, what == orders.LOOK
        if is_query:
            what, argument = orders.SPEED + (argument & 3), argument >> 1
        if what == orders.SPEED:
            kind, length = (
                record.SPEED,
                4 if is_query and not (is_known or locomotive.speed) else 6,
            )
            argument = 0 if self.track == POWER_HALTED else locomotive.speed
        elif what == orders.DIRECTION:  # "it remains", rather than a guess
            kind, argument = record.DIRECTION, is_known and record.REVERSE - locomotive.forward
            locomotive.was_asked_in_vain = not is_known
        elif what == orders.FUNCTION:
            kind, length, argument = record.FUNCTION, 6, argument >> 1
            argument = argument << 8 | locomotive.functions >> argument & 1
        elif what == orders.STEPS:
            choice, steps = argument & orders.CHOICE, bytes((locomotive.steps,))
            if loc_id > record.DCC_LOCO and steps != orders.STEPS_BY_CHOICE[choice : choice + 1]:
                choice = orders.STEPS_BY_CHOICE.find(steps)
            if argument & orders.SHORT_FORM:
                argument = record.SPEED_STEPS
            else:
                length, argument = 6, record.SPEED_STEPS << 8 | choice
        elif what == orders.BRAKE:
            argument = record.EMERGENCY_STOP
        elif orders.RELEASE <= what <= orders.THROW:
            position = self.hub.layout.accessory(loc_id) if what == orders.THROW else -1
            kind, length = record.ACCESSORY, 6
            argument = (argument if position < 0 else position) << 8
        else:
            length = 4 if self.track == POWER_UNKNOWN else 5
            argument = record.HALT if self.track == POWER_HALTED else self.track == POWER_ON
        for _ in range(count):
            self.tell(kind, length, loc_id, argument, False)


_NOBODY = Locomotive(0, 14)
