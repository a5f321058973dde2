"""The stored locomotives, accessories and routes. Only an index of them is kept on the heap.

Each list is one file, so that one rename replaces it. For every section of the .cs2 text it holds
a line with the Loc-ID, the size of the text and a JSON summary, and then the text itself. Listing
therefore parses no .cs2, and exporting loses no key. In a long list the commonest lines of that
text are stored as single bytes that UTF-8 never has, which halves a locomotive.
"""

import json

from gleislink.errors import GleislinkError
from gleislink.heap import require_room, tidy_heap
from gleislink.viper import const
from gleislink_firmware.loading import is_loaded, load, unload
from gleislink_firmware.roster.index import BUFFER_BYTES, Index, head_at

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator, Sequence
    from typing import Any

    from gleislink.cs2.entries import Entry
    from gleislink_firmware.roster.turns import FlashTurns
    from gleislink_firmware.roster.writing import Change, Import

    Stored = tuple[int, bytes, list[bytes]]  # Loc-ID, summary, text in pieces

LOCOMOTIVE = "locomotive"
ACCESSORY = "accessory"
ROUTE = "route"
FILE_NAMES = {
    LOCOMOTIVE: "locomotives.roster",
    ACCESSORY: "accessories.roster",
    ROUTE: "routes.roster",
}
EMPTY = {
    LOCOMOTIVE: b"[lokomotive]\nversion\n .minor=3\n",
    ACCESSORY: b"[magnetartikel]\nversion\n .minor=1\n",
    ROUTE: b"[fahrstrassen]\nversion\n .minor=4\n",
}
NO_ENTRY = const(-1)  # in place of the Loc-ID of a heading or a version
WRITING_BYTES = const(12_000)  # of heap, for the code that changes a list and for its buffers
_WRITING_MODULES = (
    "gleislink_firmware.roster.writing",
    "gleislink_firmware.roster.turns",
    "gleislink.cs2.stock",
    "gleislink.cs2.route_text",
    "gleislink.cs2.files",
    "gleislink.text",
)
ABBREVIATIONS = (
    (b"\xfd", b" ..typ="),
    (b"\xfe", b" .funktionen_2\n ..nr="),
    (b"\xff", b" .funktionen\n ..nr="),
)
_PIECE_BYTES = const(192)  # as stored
_MM_LOCO = const(0x0000)
_MFX_LOCO = const(0x4000)
_DCC_LOCO = const(0xC000)
_MM_ACCESSORY = const(0x3000)
_DCC_ACCESSORY = const(0x3800)
_FIRST_SX1_ACCESSORY = const(0x2800)  # from here to mfx lie only accessories and consists


class Roster:
    """Entries are dicts; gleislink.cs2.entries shows their keys. `uid` is the Loc-ID,
    or a route's number.

    The methods that alter it return a Change, which does nothing until it is told when.
    Entries may share a Loc-ID; `name` or `twin` then tells them apart.
    """

    abbreviates = True  # the first release reads only lists that are written out

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.changes = 0  # rises with each change
        self.writing = False
        self.unsaved: list[Stored] = []  # new locomotives that wait until flash can be written
        self._indexes: dict[str, Index] = {}
        self._is_indexed = False  # locomotives and accessories both

    def path(self, what: str) -> str:
        return self.folder + "/" + FILE_NAMES[what]

    def note_change(self) -> None:
        self.changes += 1
        self._indexes.clear()
        self._is_indexed = False

    def stored(self, what: str, with_text: bool = False) -> "Iterator[Stored]":
        """A listing carries on across a change; text does not, as it would be a mixture."""
        given = 0
        while True:
            changes = self.changes
            sections = self._read(what, with_text)
            try:
                for index, section in enumerate(sections):
                    if index >= given:
                        given += 1
                        yield section
                        if changes != self.changes:
                            break
                else:
                    return
            finally:
                sections.close()
            if with_text:
                raise GleislinkError("the roster changed while it was being read")

    def _read(
        self, what: str, with_text: bool, singly: bool = False, only: "int | None" = None
    ) -> "Any":
        """`singly` gives each piece of text by itself: a whole section can take 4 kB."""
        at, left = 0, -1
        if only is not None:
            index = self._index(what)
            left = index.count(only)
            if index.is_damaged and not left:
                raise _damaged(what)
            at = left and index.start_of(only)
        try:
            file = open(self.path(what), "rb")
        except OSError:
            if only is None:
                yield NO_ENTRY, b"0", [EMPTY[what]]
        else:
            with file:
                buffer = bytearray(BUFFER_BYTES)
                while left:
                    try:
                        head = head_at(file, at, buffer)
                        if not head:
                            break
                        line_at, (loc_id, text_at, at) = at, head
                        if only is not None and loc_id != only:
                            continue
                        file.seek(text_at if singly else line_at)
                        summary = b"" if singly else file.read(text_at - line_at).split(None, 2)[2]
                    except (ValueError, IndexError):
                        raise _damaged(what)
                    left -= 1
                    text = []
                    wanted = with_text or _FIRST_SX1_ACCESSORY <= loc_id < _MFX_LOCO
                    for rest in range(at - text_at if wanted else 0, 0, -_PIECE_BYTES):
                        piece = file.read(min(rest, _PIECE_BYTES))
                        for short, full in ABBREVIATIONS:
                            piece = piece.replace(short, full)
                        if singly:
                            yield loc_id, b"", [piece]
                        else:
                            text.append(piece)
                    yield loc_id, summary.rstrip(), text
        for stored in self.unsaved if what == LOCOMOTIVE else ():
            if only is None or stored[0] == only:
                yield stored

    def entries(
        self, what: str, uid: "int | None" = None, brief: bool = False
    ) -> "Iterator[Entry]":
        """`brief` leaves out functions and steps, which take several kilobytes to make."""
        entries = load("gleislink.cs2.entries")
        labels = entries.symbol_labels() if what != ACCESSORY and not brief else None
        twins: dict[int, int] = {}
        sections = self.stored(what) if uid is None else list(self._read(what, False, False, uid))
        for found, summary, text in sections:
            if found != NO_ENTRY:
                tidy_heap()
                try:
                    fields = json.loads(summary)
                except ValueError:
                    raise _damaged(what)
                twin = twins.get(found, 0)
                if what != ROUTE and self.is_shared(found):
                    twins[found] = twin + 1
                fields = entries.entry(what, found, fields, text, labels, twin)  # frees summary
                yield fields

    def locomotives(self, brief: bool = False) -> "Iterator[Entry]":
        return self.entries(LOCOMOTIVE, None, brief)

    def accessories(self) -> "Iterator[Entry]":
        return self.entries(ACCESSORY)

    def routes(self, brief: bool = False) -> "Iterator[Entry]":
        return self.entries(ROUTE, None, brief)

    def route(self, number: int) -> "Entry | None":
        found = list(self.entries(ROUTE, number))
        return found[0] if found else None

    def locomotive(self, uid: int) -> "Entry | None":
        return self._first(LOCOMOTIVE, uid)

    def accessory(self, uid: int) -> "Entry | None":
        return self._first(ACCESSORY, uid)

    def _first(self, what: str, uid: int) -> "Entry | None":
        found = list(self.entries(what, uid)) if self.has(uid) else None
        return found[0] if found else None

    def has(self, uid: int) -> bool:
        """Reads the files once after a change; otherwise it does not even allocate."""
        return self._count(uid) > 0

    def is_shared(self, uid: int) -> bool:
        return self._count(uid) > 1

    def _count(self, uid: int) -> int:
        while not self._is_indexed:
            self.index_a_step()
        count = self._indexes[LOCOMOTIVE].count(uid)
        if _FIRST_SX1_ACCESSORY <= uid < _MFX_LOCO:
            count += self._indexes[ACCESSORY].count(uid)
        for stored in self.unsaved:
            count += stored[0] == uid
        return count

    def uids(self, what: str) -> "Sequence[int]":
        """Of the entries that are in flash, in rising order."""
        return self._index(what).uids

    def _index(self, what: str) -> Index:
        while self._index_more(what):
            pass
        return self._indexes[what]

    def index_a_step(self) -> bool:
        """Do a little of what the first lookup would do at once. False: nothing was left."""
        self._is_indexed = not (self._index_more(LOCOMOTIVE) or self._index_more(ACCESSORY))
        return not self._is_indexed

    def _index_more(self, what: str) -> bool:
        if what in self._indexes and self._indexes[what].unread_at < 0:
            return False
        index = self._indexes.pop(what, None) or Index()
        index.read_more(self.path(what))
        self._indexes[what] = index
        return True

    def locomotive_by_address(self, address: int) -> "int | None":
        """Where protocols share an address, DCC comes first, then MM, then mfx."""
        if 0 < address < 0x4000:
            if self.has(_DCC_LOCO + address):
                return _DCC_LOCO + address
            if address < 0x400 and self.has(_MM_LOCO + address):
                return _MM_LOCO + address
            if self.has(_MFX_LOCO + address):
                return _MFX_LOCO + address
        return None

    def accessory_by_number(self, number: int) -> "int | None":
        if 0 < number <= 1024 and self.has(_MM_ACCESSORY + number - 1):
            return _MM_ACCESSORY + number - 1
        if 0 < number <= 2048 and self.has(_DCC_ACCESSORY + number - 1):
            return _DCC_ACCESSORY + number - 1
        return None

    def export(self, what: str) -> "Iterator[bytes]":
        """The .cs2 file of LOCOMOTIVE, ACCESSORY or ROUTE, in small pieces."""
        changes, sections = self.changes, self._read(what, True, True)
        try:
            for _, _, text in sections:
                if not text:
                    tidy_heap()
                yield from text
                if changes != self.changes:
                    raise GleislinkError("the roster changed while it was being read")
        finally:
            sections.close()

    def add(self, what: str, fields: "Entry") -> "Change":
        """`fields` needs `name`, and `uid` or `protocol` and `address`.

        Without them, a route or a consist takes the lowest number that is free.
        """
        return load_writing().edit(self, what, None, None, fields)

    def change(
        self,
        what: str,
        uid: int,
        fields: "Entry",
        name: "str | None" = None,
        twin: "int | None" = None,
    ) -> "Change":
        """Fields that are not given stay, as do the keys of the .cs2 text that have no field."""
        return load_writing().edit(self, what, uid, name, fields, twin)

    def remove(
        self, what: str, uid: int, name: "str | None" = None, twin: "int | None" = None
    ) -> "Change":
        return load_writing().edit(self, what, uid, name, None, twin)

    def import_file(self, chunks: "Iterable[bytes]", merge: bool = False) -> "Change":
        """Replace the list that a .cs2 file is of. With `merge`, other Loc-IDs stay."""
        return load_writing().import_file(self, chunks, merge)

    def importing(self, merge: bool = False, turns: "FlashTurns | None" = None) -> "Import":
        """The same for chunks that arrive over time."""
        return load_writing().Import(self, merge, turns)


def _damaged(what: str) -> GleislinkError:
    return GleislinkError("%s is damaged; import the list again" % FILE_NAMES[what])


def load_writing() -> "Any":
    if not is_loaded(_WRITING_MODULES[0]):
        require_room(WRITING_BYTES)
        # Innermost first: one import within the other, in a web request, overflows a Pico's stack.
        load("gleislink.cs2.files")
        load("gleislink.cs2.entries")
        load("gleislink.cs2.stock")
    return load(_WRITING_MODULES[0])


def unload_writing(roster: Roster) -> None:
    """Call it when a change has ended, well or badly. A Pico W has no room to keep that code."""
    for name in () if roster.writing else _WRITING_MODULES:
        unload(name)


def unload_reading() -> None:
    """Call it after a listing. A lookup loads that code again."""
    unload("gleislink.cs2.entries")
    unload("gleislink.cs2.addresses")
