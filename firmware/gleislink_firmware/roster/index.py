"""Finds an entry in a list's file without reading all before it, which would hold a Stop up."""

from array import array

from gleislink.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import BinaryIO

BUFFER_BYTES = const(160)
_NUMBERS_BYTES = const(24)  # of a section's line: the Loc-ID, the size, and some of the summary
_MAX_SECTION_BYTES = const(100_000)
_GROUP = const(8)  # sections; a lookup reads no more, and neither does a step
_LAST_GROUP = const(255)
_MAX_UID = const(0xFFFF)


def head_at(file: "BinaryIO", at: int, buffer: bytearray) -> "tuple[int, int, int] | None":
    """A section's Loc-ID, and where its text starts and ends. Raises ValueError for damage.

    A board's readline() goes through the file system for every byte.
    """
    file.seek(at)
    count = file.readinto(buffer)  # type: ignore[attr-defined]
    if not count:
        return None
    uid, size, _ = bytes(buffer[: min(count, _NUMBERS_BYTES)]).split(None, 2)
    while count and (end := buffer.find(b"\n", 0, count)) < 0:
        at += count
        count = file.readinto(buffer)  # type: ignore[attr-defined]
    at += end + 1
    if not 0 <= int(size) <= _MAX_SECTION_BYTES:
        raise ValueError
    return int(uid), at, at + int(size)


class Index:
    """The Loc-IDs of one list in order, and for each the group of sections that holds it."""

    def __init__(self) -> None:
        self.uids = array("H")  # sorted as it grows: a list would need twice as much
        self._groups = bytearray()
        self._starts = array("I")
        self.unread_at = 0  # -1 once it is complete
        self.is_damaged = False  # the file, past the entries that are here

    def read_more(self, path: str) -> None:
        """After a MemoryError the index is spoilt."""
        at, self.unread_at = self.unread_at, -1
        buffer = bytearray(BUFFER_BYTES)
        try:
            with open(path, "rb") as file:
                if len(self._starts) <= _LAST_GROUP:
                    self._starts.append(at)
                for _ in range(_GROUP):
                    head = head_at(file, at, buffer)
                    if not head:
                        return
                    uid, _, at = head
                    if 0 <= uid <= _MAX_UID:
                        place = self._place_of(uid + 1)
                        self.uids[place:place] = array("H", (uid,))
                        self._groups[place:place] = bytes((len(self._starts) - 1,))
            self.unread_at = at
        except OSError:
            pass  # there is no such list
        except ValueError:
            self.is_damaged = True

    def count(self, uid: int) -> int:
        uids, count = self.uids, 0
        place = self._place_of(uid)
        while place + count < len(uids) and uids[place + count] == uid:
            count += 1
        return count

    def start_of(self, uid: int) -> int:
        """A place in the file, shortly before the first entry that has this Loc-ID."""
        return self._starts[self._groups[self._place_of(uid)]]

    def _place_of(self, uid: int) -> int:
        uids = self.uids
        low, high = 0, len(uids)
        while low < high:
            middle = (low + high) >> 1
            if uids[middle] < uid:
                low = middle + 1
            else:
                high = middle
        return low
