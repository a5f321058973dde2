"""Gets locomotives from a DiMAX, which lets one device drive each, and gives them back.

Only the answer to an announcement tells how a locomotive stands. So to look at one, the board
takes it, if nobody else has, and gives it back at once.
"""

from gleislink.clock import ticks_add, ticks_diff
from gleislink.cs2 import record
from gleislink.dimax import codes
from gleislink.viper import const
from gleislink_firmware.stations import orders
from gleislink_firmware.stations.dimax.link import BRAKE_WINDOW, Link
from gleislink_firmware.stations.dimax.reports import ADDRESS_MASK, MOTOROLA, DimaxReports
from gleislink_firmware.stations.mirror import KNOWN, UNKNOWN

TYPE_CHECKING = False
if TYPE_CHECKING:
    from gleislink_firmware.context import Context
    from gleislink_firmware.stations.mirror import Locomotive

TAKE = const(0x10)
UNCONDITIONAL = const(0x80)
_KEEP_RUNNING = const(0x40)
_STORE = const(0x80)
_PARALLEL = const(0x04)
_TOO_MANY = (0, 4)
_HELD = const(2)
ANSWER_MS = const(500)
ASKS = const(4)
_REFUSAL_MS = const(500)
_LOG_OFF = const(15)  # in place of the order that an announcement is for


class DimaxHolding(DimaxReports):
    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        settings = context.settings
        self.link = Link(self, settings)
        self.stores = _STORE if settings["dimax.store"] else 0
        self.release_ms: int = settings["dimax.release_s"] * 1000
        self._takes_over: bool = settings["dimax.take_over"]
        self.asked: Locomotive | None = None  # announced or logged off, and not answered yet
        self.answer_ms = 0  # when that is asked again, or its refusal is forgotten
        self.refusal = 0
        self._refused: Locomotive | None = None  # so that not each of its commands asks again
        self._asked_for = self._asks = self._stale_refusals = 0
        self._is_entered = False

    def close(self) -> None:
        """A handheld cannot take a locomotive that we hold."""
        frames = b""
        for address in self.held:
            data = bytes((address >> 8, address & 0xFF, _leaving(self.locomotives[address])))
            frames += bytes((codes.ANNOUNCE, codes.ANNOUNCE ^ data[0] ^ data[1] ^ data[2])) + data
        if frames and self.uart:
            self.uart.write(frames, 0, min(len(frames), 200))
        super().close()

    def doubt(self, locomotive: "Locomotive") -> None:
        self.held.pop(locomotive.loc_id & ADDRESS_MASK, 0)
        self._refused = None
        DimaxReports.doubt(self, locomotive)

    def may_send(self, order: int, locomotive: "Locomotive | None") -> bool:
        """Only the device that holds a locomotive may drive it. A stop takes it from anybody."""
        if not locomotive:
            return True
        what = order >> orders.WHAT_AT
        if what == orders.BRAKE and (self.link.count >= BRAKE_WINDOW or self.is_programming()):
            return False
        if what == orders.LOOK and locomotive.knowledge != UNKNOWN:
            return True
        if locomotive.loc_id & ADDRESS_MASK in self.held:
            return True
        is_forced, was_forced = what <= orders.ZERO, self._asked_for <= orders.ZERO
        if locomotive is self._refused and is_forced == was_forced:
            if 0 < ticks_diff(self.answer_ms, self.hub.now_ms()) <= _REFUSAL_MS:
                return True
        if not self.asked or (is_forced and not was_forced):
            self._ask(locomotive, what)
        return False

    def is_programming(self) -> bool:
        return bool(self.requests and self.requests.awaited)

    def _ask(self, locomotive: "Locomotive", what: int) -> None:
        self.asked, self._asked_for, self._asks = locomotive, what, 0
        self._refused, self._is_entered, self._stale_refusals = None, False, 0
        self.ask_again(locomotive)

    def ask_again(self, locomotive: "Locomotive") -> None:
        what, flags = self._asked_for, TAKE
        self._asks += 1
        if self._asks > ASKS:
            self.asked = None
            if what != _LOG_OFF:  # what waits behind it would each take as long
                self.note_unreadable(locomotive)
                self.drop_commands("the station does not answer")
            return
        if what == _LOG_OFF:
            flags = _leaving(locomotive)
        elif what <= orders.ZERO or (self._takes_over and what != orders.LOOK):
            flags |= UNCONDITIONAL
        if self._asks > 2:
            self.link.pad(self._asks)
        self.link.write(codes.ANNOUNCE, locomotive.loc_id & ADDRESS_MASK, flags)
        self.answer_ms = ticks_add(self.hub.now_ms(), ANSWER_MS)

    def log_off_idlest(self, rested_ms: int) -> bool:
        """Of the standing locomotives that we hold, if it has rested for that long."""
        idlest, now_ms = None, self.hub.now_ms()
        for address in self.held:
            locomotive, age_ms = self.locomotives[address], ticks_diff(now_ms, self.held[address])
            if age_ms >= rested_ms and not locomotive.speed:
                idlest, rested_ms = locomotive, age_ms
        if idlest:
            self._log_off(idlest)
        return bool(idlest)

    def _log_off(self, locomotive: "Locomotive") -> None:
        self.held.pop(locomotive.loc_id & ADDRESS_MASK, 0)
        self.link.forget_last()
        self._ask(locomotive, _LOG_OFF)
        if not self.link.answers_probes:  # nor, perhaps, any other log-off
            self.asked = None

    def answered(self, address: int, taking: bool) -> "Locomotive | None":
        """The locomotive that we have asked for, if this answer is about it."""
        self.link.take_answer(address)
        asked = self.asked
        if asked and asked.loc_id & ADDRESS_MASK == address:
            if taking == (self._asked_for != _LOG_OFF):
                self.asked = None
                return asked
        return None

    def on_grant(self, frame: bytearray) -> None:
        address = (frame[3] << 8 | frame[4]) & ADDRESS_MASK
        is_ours = frame[10] == codes.PC_DEVICE
        was_asked = is_ours and self.answered(address, True)
        locomotive = self.locomotive_at(address, frame[5])
        if not locomotive:
            return
        self.note_configuration(locomotive, frame[5], frame[6])
        # Our own commands are newer than that, and a new entry's direction is ours to choose.
        if not (is_ours and (address in self.held or (was_asked and self._is_entered))):
            self.note_grant(locomotive, frame)
        if not is_ours:
            self.held.pop(address, 0)
            self.link.give_way(address)
        elif was_asked and self._asked_for == orders.LOOK:
            self._log_off(locomotive)
        else:
            self.held[address] = self.hub.now_ms()

    def on_refusal(self, reason: int, address: int) -> None:
        if self._stale_refusals and self.asked and self.asked.loc_id & ADDRESS_MASK == address:
            self._stale_refusals -= 1  # to a repeat from before the locomotive was entered
            return
        locomotive, what = self.answered(address, self._asked_for != _LOG_OFF), self._asked_for
        if not locomotive or what == _LOG_OFF:
            return
        if reason == codes.UNKNOWN_ADDRESS:  # so it gets no packets
            if not self._is_entered:
                self._stale_refusals, self._asks = self._asks - 1, 1
            self.note(locomotive, 0, locomotive.forward or locomotive.knowledge != KNOWN, 0)
        if what == orders.LOOK:
            self.note_unreadable(locomotive)
        elif reason == _HELD and self._is_entered:  # Rocrail drives it without asking again
            self.held[address] = self.hub.now_ms()
        elif reason == codes.UNKNOWN_ADDRESS and what > orders.ZERO and self._asks < ASKS:
            setup = codes.STEPS.index(self.default_steps)
            setup = MOTOROLA if locomotive.loc_id < record.DCC_LOCO else setup
            setup |= 0 if self.context.settings["dimax.serial_functions"] else _PARALLEL
            self.link.write(codes.CONFIGURE, address, (self.stores | setup) << 8)
            self.note_configuration(locomotive, setup, 0)
            self.asked, self._is_entered = locomotive, True
            self.ask_again(locomotive)
        elif not (reason in _TOO_MANY and self.log_off_idlest(0)):  # else it is announced again
            self._refused, self.refusal = locomotive, reason
            self.answer_ms = ticks_add(self.hub.now_ms(), _REFUSAL_MS)


def _leaving(locomotive: "Locomotive") -> int:
    return _KEEP_RUNNING if locomotive.speed or locomotive.functions else 0
