"""What a 6021 holds, learnt from its answers to anybody, and reported as it changes.

The bus has one frame for speed and light and one for f1 to f4, so a command that changes one thing
must know the rest. Programs may call a decoder by its MM or its DCC Loc-ID; each one that has been
used gets the reports. What hand throttles and keyboards do always goes to the MM one.

It is for programs that build a 6021 station of their own; stations.m6021 does not use it.
"""

from gleislink.cs2 import record
from gleislink.m6021.codes import (
    COIL_ON,
    DECODERS,
    FORWARD,
    FUNCTION_KEYS,
    LAST_ADDRESS,
    LIGHT,
    POSITION,
    REVERSE,
    STEPS,
    WITH_DIRECTION,
)
from gleislink.viper import const
from gleislink_firmware.services.coils import CAPACITY
from gleislink_firmware.stations.m6021.reports import M6021Reports

TYPE_CHECKING = False
if TYPE_CHECKING:
    from gleislink_firmware.stations.track_processor import TrackProcessor

# Bits of Mirror.knobs, besides POSITION and LIGHT.
BACKWARDS = const(0x20)
CURRENT = const(0x40)  # the position has been seen since the central unit was last away

AS_MM = const(1)
AS_DCC = const(2)


def address_of(loc_id: int) -> int:
    """1 to 80, or 0 if the Loc-ID is no locomotive that a 6021 can drive."""
    address = loc_id - record.DCC_LOCO if loc_id >= record.DCC_LOCO else loc_id
    return address if 0 < address <= LAST_ADDRESS else 0


def family_of(loc_id: int) -> int:
    return AS_DCC if loc_id & 0x8800 else AS_MM


def speed_of(knob: int) -> int:
    return record.step_to_speed(max(0, (knob & POSITION) - 1), STEPS)


class Mirror:
    def __init__(self, station: "TrackProcessor", max_coil_ms: int) -> None:
        self._station, self._max_coil_ms = station, max_coil_ms
        self.extended = self.knows_mode = False
        self.knobs = bytearray(LAST_ADDRESS + 1)
        self.functions = bytearray(LAST_ADDRESS + 1)
        self.coils = bytearray(DECODERS)  # by decoder, the one that is on
        self.coil_since_ms = [0] * DECODERS
        self.releases = bytearray(DECODERS)  # 1: its coil could not be switched off yet
        self._locomotive_families = bytearray(LAST_ADDRESS + 1)
        self._accessory_families = bytearray(4 * DECODERS)
        self._code = self._lone_byte = self._recalled = self._recall_ticks = 0
        # The command that is being answered, which the station confirms itself; -1 for others'.
        self.own_id = self.own_kind = -1

    def use_locomotive(self, loc_id: int) -> None:
        address, family = loc_id & 0xFF, family_of(loc_id)
        if not family & self._locomotive_families[address]:  # it has had no reports yet
            self._locomotive_families[address] |= family
            self._tell_locomotive(loc_id, 0, self.knobs[address], 0, self.functions[address])

    def use_accessory(self, loc_id: int) -> None:
        self._accessory_families[loc_id & 0xFF] |= family_of(loc_id)

    # The built-in station's reader of frames, which calls locomotive() and the note_…() below.
    on_frame = M6021Reports.note_frame
    tick = M6021Reports.time_recall
    _on_answer = M6021Reports._on_answer
    _take_recalled = M6021Reports._take_recalled

    def locomotive(self, address: int) -> int:
        return address

    def note_answer(self, address: int, device_class: int, data: int) -> None:
        if device_class == FUNCTION_KEYS:
            self._change(address, self.knobs[address], data & 15)
        else:
            self._on_knob(address, data, ~data & FORWARD if data & WITH_DIRECTION else -1)

    def _on_knob(self, address: int, knob: int, backwards: int) -> None:
        """`backwards` is -1 where the frame has no direction, and reversals must be counted."""
        old = self.knobs[address]
        if backwards < 0:
            reversing = knob & POSITION == REVERSE and old & POSITION != REVERSE
            backwards = old & BACKWARDS ^ (BACKWARDS if reversing else 0)
        new = knob & (LIGHT | POSITION) | (BACKWARDS if backwards else 0) | CURRENT
        self._change(address, new, self.functions[address])

    def _clear(self) -> None:
        for address in range(1, LAST_ADDRESS + 1):
            if self.knobs[address] or self.functions[address]:
                self._change(address, 0, 0)

    def doubt(self) -> None:
        """After this no old speed is sent again, since it might restart a standing train."""
        self.knows_mode = False
        for address in range(1, LAST_ADDRESS + 1):
            self.knobs[address] &= 0xFF ^ CURRENT

    def _change(self, address: int, knob: int, functions: int) -> None:
        if self.own_id < 0:
            self.use_locomotive(address)
        old_knob, old_functions = self.knobs[address], self.functions[address]
        self.knobs[address], self.functions[address] = knob, functions
        families = self._locomotive_families[address]
        if families & AS_MM:
            self._tell_locomotive(address, old_knob, knob, old_functions, functions)
        if families & AS_DCC:
            loc_id = record.DCC_LOCO + address
            self._tell_locomotive(loc_id, old_knob, knob, old_functions, functions)

    def _tell_locomotive(
        self, loc_id: int, old_knob: int, knob: int, old_functions: int, functions: int
    ) -> None:
        station, external = self._station, self.own_id < 0
        confirmed = self.own_kind if loc_id == self.own_id else -1
        turned = (knob ^ old_knob) & BACKWARDS
        if turned and confirmed != record.DIRECTION:
            station.report_direction(loc_id, not knob & BACKWARDS, external)
        speed = speed_of(knob)
        if (speed != speed_of(old_knob) or (turned and speed)) and confirmed != record.SPEED:
            station.report_speed(loc_id, speed, external)
        functions = functions << 1 | (1 if knob & LIGHT else 0)
        changed = functions ^ (old_functions << 1 | (1 if old_knob & LIGHT else 0))
        for number in range(5 if changed and confirmed != record.FUNCTION else 0):
            if changed >> number & 1:
                station.report_function(loc_id, number, functions >> number & 1 == 1, external)

    def note_decoder(self, decoder: int, coil: int, own_coil: int) -> None:
        """A decoder drives one coil, and either form of "off" releases whichever that is."""
        old, new = self.coils[decoder], coil if coil & COIL_ON else 0
        self.coils[decoder], self.releases[decoder] = new, 0
        if old and old != new:
            self._tell_coil(decoder, old, False)
        if new and old != new:
            self.coil_since_ms[decoder] = self._station.hub.now_ms()
            self._tell_coil(decoder, new, True)

    def _tell_coil(self, decoder: int, coil: int, on: bool) -> None:
        index = decoder << 2 | coil >> 1 & 3
        loc_id = record.MM_ACCESSORY + index
        if self.own_id < 0:  # in case a key sticks, or we miss its release
            self._accessory_families[index] |= AS_MM
            timers, timed = self._station.coils, loc_id << 8 | coil & 1
            if not on:
                timers.switched_off(timed)
            elif timers.count < CAPACITY:
                timers.switched_on(timed, self.coil_since_ms[decoder], self._max_coil_ms)
        families = self._accessory_families[index]
        while families:
            if families & 1 and (loc_id != self.own_id or on != (self.own_kind > 0)):
                self._station.report_accessory(loc_id, coil & 1, on, self.own_id < 0)
            families >>= 1
            loc_id = record.DCC_ACCESSORY + index
