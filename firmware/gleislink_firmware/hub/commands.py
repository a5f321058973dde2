"""The queue of records that wait for the station. Stop overtakes, and nothing older undoes it.

There are three lanes, served in order: Stop and Halt, a locomotive's emergency stop, the rest.
The main loop pushes; the consumer may be a hard interrupt. The producer writes only the heads and
the slots, the consumer only the tails and its own counter, so neither needs a lock.
"""

from array import array

from gleislink.viper import const, micropython, ptr8, ptr32
from gleislink_firmware.compat import bind_methods

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

CAPACITY = const(256)
_RESERVE = const(16)  # the last places take only what stops a train or releases a coil
_KEPT_ON_EXPIRY = const(64)
_URGENT_CAPACITY = const(32)
_SIZE = const(13)
_SLOT = const(14)  # the record, then a flag that cancels it

# A lane is the index of its head in cells; its tail follows. Both count to 0xFFFF and wrap.
STOPS = const(0)
BRAKES = const(2)
ORDINARY = const(4)
CANCELLED = const(5)  # no lane: see peek()
_DROPPED = const(6)
_CANCELLED = const(7)
_MERGED = const(8)
_EXPIRED = const(9)
SERVED = const(10)
_COALESCING = const(11)
_AFTER_GO = const(12)  # the ordinary lane's head, as the newest Go left it
_TWIN = const(13)  # what tells the high bytes of two Loc-IDs of one decoder apart; or 0
_ANSWERING = const(14)

MERGED_AT = const(12)  # in a waiting speed, past its data: how many older ones it stands for
_MAX_MERGED = const(31)

_HASH_MARKER_BITS = const(0x380)
_CS2_MARKER = const(0x300)
_NO_KIND = const(512)
_SYSTEM = const(0x00)
_SPEED = const(0x08)
_DIRECTION = const(0x0A)
_ACCESSORY = const(0x16)
_STOP = const(0)
_GO = const(1)
_HALT = const(2)
_EMERGENCY_STOP = const(3)
_SPEED_STEPS = const(5)


@micropython.viper
def _same_target(slots: ptr8, at: int, record: ptr8, twin: int) -> bool:
    """Given that the low bytes are equal."""
    other = slots[at + 7] ^ record[7]
    return (
        (other == 0 or other == twin) and slots[at + 6] == record[6] and slots[at + 5] == record[5]
    )


@micropython.viper
def _store(slots: ptr8, at: int, record: ptr8, count: int):  # type: ignore[no-untyped-def]
    """Apart from push(), which is bytecode on an ESP32, and too slow for this in a flood."""
    index = 0
    while index < _SIZE:
        slots[at + index] = record[index] if index < count else 0
        index += 1
    slots[at + _SIZE] = 0


class CommandQueue:
    def __init__(self) -> None:
        self._slots = bytearray((2 * _URGENT_CAPACITY + CAPACITY) * _SLOT)
        self.cells = array("i", [0] * 15)
        self._consumer: Any = None
        self.on_stop: Callable[[], object] = bool  # for a consumer that can send one at once
        bind_methods(self, "waiting stop_waiting served _cancel_undone_by")

    def keep_only_newest_speed(self, consumer: "Any" = None, twin: int = 0) -> None:
        """For slow lines. Slots then change in place, so the consumer must be no interrupt.

        A `consumer` answers every record. Its turn_away(record) gets each that finds no place,
        and its drop_commands() stands in for expire(). Two Loc-IDs that differ by the bits `twin`
        are one locomotive.
        """
        cells, self._consumer = self.cells, consumer
        cells[_COALESCING], cells[_TWIN], cells[_ANSWERING] = 1, twin >> 8, bool(consumer)

    def served(self) -> int:
        return self.cells[SERVED]

    def dropped(self) -> int:
        return self.cells[_DROPPED]

    def expired(self) -> int:
        return self.cells[_EXPIRED]

    def status(self) -> dict[str, int]:
        cells = self.cells
        return {
            "waiting": self.waiting(),
            "served": cells[SERVED],
            "dropped": cells[_DROPPED],
            "cancelled_by_stop": cells[_CANCELLED],
            "merged": cells[_MERGED],
            "expired": cells[_EXPIRED],
        }

    @micropython.viper
    def waiting(self) -> int:
        """Places in use in all lanes."""
        cells = ptr32(self.cells)
        heads = cells[STOPS] + cells[BRAKES] + cells[ORDINARY]
        return (heads - cells[STOPS + 1] - cells[BRAKES + 1] - cells[ORDINARY + 1]) & 0xFFFF

    @micropython.viper
    def stop_waiting(self) -> bool:
        """Whether a Stop, a Halt or an emergency stop is next."""
        cells = ptr32(self.cells)
        return cells[STOPS] != cells[STOPS + 1] or cells[BRAKES] != cells[BRAKES + 1]

    @micropython.viper
    def push(self, record) -> bool:  # type: ignore[no-untyped-def]
        """Queue a record. False means that there was no room, which is counted."""
        data = ptr8(record)
        slots = ptr8(self._slots)
        cells = ptr32(self.cells)
        kind = (data[0] & 1) << 8 | data[1]
        if data[0] > 1 and (data[2] << 8 | data[3]) & _HASH_MARKER_BITS != _CS2_MARKER:
            kind = _NO_KIND  # an MS1's frame, which may read like a Stop
        length = data[4]
        lane = ORDINARY
        room = CAPACITY - _RESERVE
        if kind == _SYSTEM and length >= 5 and data[9] != _GO and data[9] <= _EMERGENCY_STOP:
            self._cancel_undone_by(data, data[9])
            lane = BRAKES if data[9] == _EMERGENCY_STOP else STOPS
            room = _URGENT_CAPACITY
            if (cells[lane] - cells[lane + 1]) & 0xFFFF == room:
                if cells[_ANSWERING]:  # that consumer has a place for every stop
                    self._consumer.turn_away(record)
                    return True
                if lane == STOPS:
                    return bool(self._merge_stop(data[9]))
                lane = ORDINARY
                room = CAPACITY
        elif kind == _SPEED and length == 6:
            if cells[_COALESCING] and self._replace_speed(record):
                return True
            if not (data[9] | data[10]):
                room = CAPACITY
        elif kind == _ACCESSORY and length >= 6 and not data[10]:
            room = CAPACITY
        elif kind == _SYSTEM and length == 5 and data[9] == _SPEED_STEPS:
            length += cells[_COALESCING]  # JMRI's choice lies past the length that it gives
        head = cells[lane]
        if (head - cells[lane + 1]) & 0xFFFF >= room:
            cells[_DROPPED] = (cells[_DROPPED] + 1) & 0x3FFFFFFF
            if cells[_ANSWERING]:
                self._consumer.turn_away(record)
            return False
        mask = CAPACITY - 1 if lane == ORDINARY else _URGENT_CAPACITY - 1
        at = ((lane >> 1) * _URGENT_CAPACITY + (head & mask)) * _SLOT
        _store(slots, at, data, 5 + length)
        cells[lane] = (head + 1) & 0xFFFF
        if lane != ORDINARY:
            self.on_stop()
        elif kind == _SYSTEM and data[9] == _GO:
            cells[_AFTER_GO] = cells[ORDINARY]
        return True

    def _merge_stop(self, sub_command: int) -> bool:
        """A flood of stops: the newest slot becomes one for everybody, that covers both."""
        slots, cells = self._slots, self.cells
        at = ((cells[STOPS] - 1) & (_URGENT_CAPACITY - 1)) * _SLOT
        slots[at + 5] = slots[at + 6] = slots[at + 7] = slots[at + 8] = 0
        if sub_command == _STOP:
            slots[at + 9] = _STOP
        cells[_MERGED] = (cells[_MERGED] + 1) & 0x3FFFFFFF
        return True

    def overhear(self, record: "Any") -> int:
        """A system command from the station's side: its Stop, too, must not be undone."""
        if record[4] < 5 or record[9] == _GO or record[9] > _EMERGENCY_STOP:
            return 0
        return self._cancel_undone_by(record, record[9])

    @micropython.viper
    def _cancel_undone_by(self, record: ptr8, sub_command: int) -> int:
        """Cancel each older Go, and each older speed that would restart what is being stopped.

        Speeds survive a Stop: the track is off, so they leave the state that order would have.
        """
        slots = ptr8(self._slots)
        cells = ptr32(self.cells)
        for_everybody = sub_command == _HALT or (record[7] | record[8]) == 0
        position = cells[ORDINARY + 1]
        end = cells[ORDINARY]
        if sub_command == _STOP:  # going through a full queue would hold it up for 0.3 ms
            if (cells[_AFTER_GO] - position) & 0xFFFF > (end - position) & 0xFFFF:
                return 0
            end = cells[_AFTER_GO]
        cancelled = 0
        while position != end:
            at = (2 * _URGENT_CAPACITY + (position & (CAPACITY - 1))) * _SLOT
            position = (position + 1) & 0xFFFF
            kind = slots[at + 1]
            if kind == _SYSTEM:
                if slots[at + 9] != _GO or sub_command == _EMERGENCY_STOP:
                    continue
            elif kind != _SPEED or sub_command == _STOP or not (slots[at + 9] | slots[at + 10]):
                continue
            elif not for_everybody and (
                slots[at + 8] != record[8]  # a call is slow
                or not _same_target(slots, at, record, cells[_TWIN])
            ):
                continue
            if not (slots[at] & 1 | slots[at + _SIZE]):
                slots[at + _SIZE] = 1
                cancelled += 1
        cells[_CANCELLED] = (cells[_CANCELLED] + cancelled) & 0x3FFFFFFF
        return cancelled

    @micropython.viper
    def _replace_speed(self, record) -> bool:  # type: ignore[no-untyped-def]
        """Give the newest waiting speed the new value, where that keeps the order that matters.

        A speed 0 is never replaced, and cancels the older speeds itself. Any other stays behind
        each direction and each accessory that was commanded before it.
        """
        slots = ptr8(self._slots)
        cells = ptr32(self.cells)
        new = ptr8(record)
        moves = new[9] | new[10]
        position = cells[ORDINARY]
        in_place = True
        while position != cells[ORDINARY + 1]:
            position = (position - 1) & 0xFFFF
            at = (2 * _URGENT_CAPACITY + (position & (CAPACITY - 1))) * _SLOT
            kind = slots[at + 1]
            if kind == _ACCESSORY and moves:
                return False
            if slots[at + 8] != new[8] or slots[at + _SIZE]:
                continue
            if not _same_target(slots, at, new, cells[_TWIN]):
                continue
            if kind == _SPEED and slots[at + 4] == 6:
                if moves and not (slots[at + 9] | slots[at + 10]):
                    return False
                in_place = in_place and slots[at + 7] == new[7]
                if in_place:
                    slots[at + 9] = new[9]
                    slots[at + 10] = new[10]
                    merged = slots[at + MERGED_AT]
                    if merged < _MAX_MERGED:
                        slots[at + MERGED_AT] = merged + 1
                    elif cells[_ANSWERING]:
                        self._consumer.turn_away(record)
                elif moves:
                    slots[at + _SIZE] = 1
                cells[_MERGED] = (cells[_MERGED] + 1) & 0x3FFFFFFF
                if not moves:
                    self._cancel_undone_by(record, _EMERGENCY_STOP)
                return in_place
            if moves and (kind == _DIRECTION or kind == _SYSTEM):
                in_place = False
        return False

    @micropython.viper
    def peek(self, out: ptr8) -> int:
        """Copy the next record without taking it. Returns its lane for advance(), or -1.

        A consumer that answers every record also gets those that are CANCELLED, already taken.
        """
        slots = ptr8(self._slots)
        cells = ptr32(self.cells)
        lane = STOPS
        while lane <= ORDINARY:
            tail = cells[lane + 1]
            if tail == cells[lane]:
                lane += 2
                continue
            mask = CAPACITY - 1 if lane == ORDINARY else _URGENT_CAPACITY - 1
            at = ((lane >> 1) * _URGENT_CAPACITY + (tail & mask)) * _SLOT
            if slots[at + _SIZE]:
                cells[lane + 1] = (tail + 1) & 0xFFFF
                if not cells[_ANSWERING]:
                    continue
                lane = CANCELLED
            index = 0
            while index < _SIZE:
                out[index] = slots[at + index]
                index += 1
            return lane
        return -1

    @micropython.viper
    def peek_second(self, out: ptr8) -> bool:
        """Copy the ordinary record behind the first, if there is one and it is not cancelled."""
        cells = ptr32(self.cells)
        tail = cells[ORDINARY + 1]
        if (cells[ORDINARY] - tail) & 0xFFFF < 2:
            return False
        slots = ptr8(self._slots)
        at = (2 * _URGENT_CAPACITY + ((tail + 1) & (CAPACITY - 1))) * _SLOT
        index = 0
        while index < _SIZE:
            out[index] = slots[at + index]
            index += 1
        return slots[at + _SIZE] == 0

    @micropython.viper
    def advance(self, lane: int) -> bool:
        """Take the record that peek() showed. False means that a stop has cancelled it since."""
        cells = ptr32(self.cells)
        tail = cells[lane + 1]
        at = (2 * _URGENT_CAPACITY + (tail & (CAPACITY - 1))) * _SLOT
        valid = lane != ORDINARY or ptr8(self._slots)[at + _SIZE] == 0
        cells[lane + 1] = (tail + 1) & 0xFFFF
        if valid:
            cells[SERVED] = (cells[SERVED] + 1) & 0x3FFFFFFF
        return valid

    def pop(self, out: bytearray) -> bool:
        lane = self.peek(out)
        return lane >= 0 and self.advance(lane)

    def expire(self) -> int:
        """Drop, counted, what a station that is away must not carry out late.

        Stops stay, and so do the newest records that halt a train or release a coil. This acts
        as the consumer, so keep an interrupt-driven one from running meanwhile.
        """
        if self._consumer:
            return self._consumer.drop_commands("it has been started again")
        slots, cells = self._slots, self.cells
        position = tail = head = cells[ORDINARY]
        while position != cells[ORDINARY + 1] and (head - tail) & 0xFFFF < _KEPT_ON_EXPIRY:
            position = (position - 1) & 0xFFFF
            at = (2 * _URGENT_CAPACITY + (position & (CAPACITY - 1))) * _SLOT
            kind, length = (slots[at] & 1) << 8 | slots[at + 1], slots[at + 4]
            halts = kind == _SPEED and length == 6 and not slots[at + 9]
            if (halts or (kind == _ACCESSORY and length >= 6)) and not slots[at + 10]:
                tail = (tail - 1) & 0xFFFF
                to = (2 * _URGENT_CAPACITY + (tail & (CAPACITY - 1))) * _SLOT
                for index in range(_SLOT if to != at else 0):
                    slots[to + index] = slots[at + index]
        return self._drop_up_to(ORDINARY, tail)

    def expire_next(self) -> None:
        """Drop, counted, the ordinary record that peek() showed."""
        self._drop_up_to(ORDINARY, (self.cells[ORDINARY + 1] + 1) & 0xFFFF)

    def expire_all(self) -> None:
        """For a station that will never send."""
        for lane in range(STOPS, ORDINARY + 1, 2):
            self._drop_up_to(lane, self.cells[lane])

    def _drop_up_to(self, lane: int, tail: int) -> int:
        cells = self.cells
        count = (tail - cells[lane + 1]) & 0xFFFF
        cells[lane + 1] = tail
        cells[_EXPIRED] = (cells[_EXPIRED] + count) & 0x3FFFFFFF
        return count
