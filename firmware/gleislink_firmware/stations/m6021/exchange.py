"""One request to the central unit and its answer, repeated a few times if none comes.

Every request may be repeated safely: each one states a position, and none of them counts.
"""

from gleislink.m6021.codes import OCCUPIED
from gleislink.viper import const
from gleislink_firmware.drivers.m6021_bus import GAVE_UP, SENDING, Bus
from gleislink_firmware.drivers.m6021_listener import CENTRAL

_TRIES = const(3)
_ANSWER_TICKS = const(10)


def _packed(device: int, frame: bytearray) -> int:
    return device << 16 | frame[2] << 8 | frame[3]


class Exchange:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self.request = bytearray((CENTRAL, 0, 0, 0))
        self._length = self._tries = self._ticks = 0
        self.open = False
        self.repeats = 0
        self._answered = self._answer = 0  # the last request and its answer, as _packed()
        self._echoes = 0  # how often that answer may come again, as its request was repeated

    def ask(self, sender: int, first: int, second: int = -1) -> None:
        request = self.request
        request[1], request[2], request[3] = sender, first, second & 0xFF
        self._length = 3 if second < 0 else 4
        self._tries, self._ticks, self.open = _TRIES, 0, True
        self._bus.send(request, self._length)

    def is_answered_by(self, frame: bytearray, length: int) -> bool:
        """If so, the exchange is over. A throttle's address alone is no answer but enumeration."""
        request = self.request
        answer = _packed(frame[0], frame) if length == 4 and frame[3] < OCCUPIED else 0
        asked = _packed(request[1], request)
        if self._echoes and answer == self._answer and not (self.open and asked == self._answered):
            self._echoes -= 1  # it would undo the next command, as if an operator had
            return False
        if not self.open or self._bus.outcome or not length or frame[0] != request[1]:
            return False
        if length == 1 and frame[0] < 0x20:
            return False
        if length > 1 and (length != self._length or frame[2] != request[2]):
            return False
        echoes = _TRIES - self._tries + (self._echoes if asked == self._answered else 0)
        self._echoes = min(echoes, _TRIES - 1) if answer else 0
        self._answered, self._answer = asked, answer
        self.end()
        return True

    def is_overtaken_by(self, frame: bytearray) -> bool:
        """A late answer, while the repeat waits for the bus. That gets an answer of its own."""
        is_repeating = self.open and self._tries < _TRIES and self._bus.outcome == SENDING
        return is_repeating and frame[0] == self.request[1] and frame[2] == self.request[2]

    def end(self) -> None:
        self.open = False
        self._bus.answered()

    def has_failed(self) -> bool:
        """Call it every tick. A stopped 6020 may take as long as it likes."""
        bus = self._bus
        if not self.open or bus.paused or bus.outcome == SENDING:
            self._ticks = 0
            return False
        self._ticks += 1
        if not bus.outcome and self._ticks < _ANSWER_TICKS:
            return False
        self._tries -= 1
        self._ticks = 0
        if self._tries and bus.outcome != GAVE_UP:
            self.repeats = (self.repeats + 1) & 0x1FFFFFFF
            bus.send(self.request, self._length)
            return False
        self.end()
        return True
