"""Changes to the roster. Each writes a draft in small steps, and renames it at the very end."""

import json
import os

from gleislink.cs2 import stock
from gleislink.cs2.entries import is_consist
from gleislink.cs2.files import FileError, Section, SectionReader, read_sections
from gleislink.errors import FieldError, GleislinkError, RefusedError
from gleislink.viper import ON_MICROPYTHON, const
from gleislink_firmware import storage
from gleislink_firmware.roster import ABBREVIATIONS, ACCESSORY, LOCOMOTIVE, NO_ENTRY, ROUTE
from gleislink_firmware.roster.turns import FlashTurns

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

    from gleislink.cs2.entries import Entry
    from gleislink_firmware.context import Context
    from gleislink_firmware.roster import Roster, Stored
    from gleislink_firmware.roster.turns import Steps

MAX_ENTRIES = {LOCOMOTIVE: 300, ACCESSORY: 1024, ROUTE: 416}
MAX_FILE_BYTES = const(500_000)
_PLURALS = {LOCOMOTIVE: "locomotives", ACCESSORY: "accessories", ROUTE: "routes"}
_MAX_NAMED = const(10)  # of the entries that an import leaves out
_FIRST_CONSIST = const(0x2C01)
_WRITTEN_OUT_BYTES = const(16_000)  # a shorter list stays as the first release can read it
_STEP_BYTES = const(256)
_NO_SPACE = const(28)  # ENOSPC, which a board's errno lacks
# A list may be written on a PC, and a board misreads the escapes of letters past U+FFFF.
_AS_UTF8: "dict[str, Any]" = {} if ON_MICROPYTHON else {"ensure_ascii": False}


class Change:
    """Carry it out with now() on a PC, and with when_quiet() on a running board."""

    def __init__(self, steps: "Steps") -> None:
        self.steps = steps

    def now(self) -> None:
        for _ in self.steps:
            pass

    async def when_quiet(self, context: "Context") -> None:
        await FlashTurns(context).run(self.steps)


def _unwritable(error: OSError) -> GleislinkError:
    cause = "there is no room for it beside the old one" if error.errno == _NO_SPACE else error
    return GleislinkError("the roster cannot be written: %s" % cause)


class _Draft:
    def __init__(self, roster: "Roster", what: str) -> None:
        if roster.writing:
            raise RefusedError("the roster is being written; try again in a moment")
        self._roster, self._what = roster, what
        self._path = roster.path(what) + ".new"
        self.count = self._size = 0
        self._unsaved_before = list(roster.unsaved) if what == LOCOMOTIVE else []
        try:
            if not storage.exists(roster.folder or "/"):
                os.mkdir(roster.folder)
            self._file = open(self._path, "wb")
        except OSError as error:
            raise _unwritable(error)
        roster.writing = self._open = True

    def write(self, stored: "Stored") -> None:
        uid, summary, text = stored
        self.count += 1 if uid != NO_ENTRY else 0
        self._size += sum(map(len, text))
        if self.count > MAX_ENTRIES[self._what]:
            limit = MAX_ENTRIES[self._what]
            raise FileError("a roster holds at most %d %s" % (limit, _PLURALS[self._what]))
        if self._size > MAX_FILE_BYTES:
            raise FileError("a list may have at most %d bytes" % MAX_FILE_BYTES)
        if self._size > _WRITTEN_OUT_BYTES and self._roster.abbreviates:
            for short, full in ABBREVIATIONS:
                text = [piece.replace(full, short) for piece in text]
        try:
            self._file.write(("%d %d " % (uid, sum(map(len, text)))).encode() + summary + b"\n")
            for piece in text:
                self._file.write(piece)
        except OSError as error:
            raise _unwritable(error)

    def commit(self) -> None:
        roster = self._roster
        try:
            self._file.close()
            storage.replace(self._path, roster.path(self._what))
        except OSError as error:
            raise _unwritable(error)
        roster.writing = self._open = False
        roster.unsaved = [new for new in roster.unsaved if new not in self._unsaved_before]
        roster.note_change()

    def discard(self) -> None:
        if self._open:
            self._roster.writing = self._open = False
            for step in (self._file.close, lambda: os.remove(self._path)):
                try:
                    step()
                except OSError:
                    pass  # the next draft overwrites it


def as_stored(section: Section, what: str) -> "Stored":
    if not stock.is_entry(section, what):
        return NO_ENTRY, b"0", section.text()
    stock.normalise(section, what)
    uid, summary = stock.summarise(section, what)
    return uid, json.dumps(summary, separators=(",", ":"), **_AS_UTF8).encode(), section.text()


def _updated(text: list[bytes], what: str, fields: "Entry") -> "Stored":
    section = Section(stock.SECTION_NAMES[what])
    if text:
        section = list(read_sections([b"[list]\n"] + text))[1]
    stock.update(section, what, fields)
    return as_stored(section, what)


def hold_locomotive(roster: "Roster", fields: "Entry") -> None:
    """List a new locomotive at once. The next change of the list, or save(), stores it."""
    if len(roster.uids(LOCOMOTIVE)) + len(roster.unsaved) >= MAX_ENTRIES[LOCOMOTIVE]:
        raise FileError("a roster holds at most %d locomotives" % MAX_ENTRIES[LOCOMOTIVE])
    roster.unsaved.append(_updated([], LOCOMOTIVE, fields))
    roster.changes += 1  # the files' index still holds


def save(roster: "Roster") -> Change:
    return edit(roster, LOCOMOTIVE, None, None, None)


def edit(
    roster: "Roster",
    what: str,
    uid: "int | None",
    name: "str | None",
    fields: "Entry | None",
    twin: "int | None" = None,
) -> Change:
    """Without `uid` this adds an entry, and without `fields` it removes one."""
    added = None
    if fields is not None:
        if not isinstance(fields, dict):
            raise FieldError("an entry must be an object with name, protocol and address")
        fields = _completed(roster, what, uid, dict(fields))
        added = _updated([], what, fields) if uid is None else None
    return Change(_edit_steps(roster, what, (uid, name, twin), fields, added))


def _completed(roster: "Roster", what: str, uid: "int | None", fields: "Entry") -> "Entry":
    """With what only the other entries can tell: a free number, and the members' names."""
    if what == ROUTE:
        taken = [stored[0] for stored in roster.stored(ROUTE)]
        if uid is None and "uid" not in fields:
            fields["uid"] = next(n for n in range(1, len(taken) + 2) if n not in taken)
        if fields.get("uid", uid) != uid and fields["uid"] in taken:
            raise FieldError("there is a route number %d already" % fields["uid"])
    elif what == LOCOMOTIVE and fields.get("members"):
        stock.check_members(fields["members"])
        if uid is None and "uid" not in fields and "address" not in fields:
            fields["uid"] = _FIRST_CONSIST
            while roster.has(fields["uid"]):
                fields["uid"] += 1
        fields["members"] = [dict(member) for member in fields["members"]]
        for stored in roster.stored(LOCOMOTIVE):
            for member in fields["members"]:
                if member["uid"] == stored[0]:
                    member.setdefault("name", _name(stored))
    return fields


def _edit_steps(
    roster: "Roster",
    what: str,
    wanted: "tuple[int | None, str | None, int | None]",
    fields: "Entry | None",
    added: "Stored | None",
) -> "Steps":
    uid, name, twin = wanted
    moved = None
    if what == LOCOMOTIVE and uid and fields and roster.has(uid) and not roster.is_shared(uid):
        moved = uid, stock.chosen_uid(what, fields, uid)
    seen = 0
    draft = _Draft(roster, what)
    try:
        for stored in roster.stored(what, True):
            if added and added[0] == stored[0] and _name(added) == _name(stored):
                raise FieldError("%s is in the roster already" % _name(added))
            has_uid = uid != NO_ENTRY and stored[0] == uid
            if has_uid and name in (None, _name(stored)) and twin in (None, seen):
                uid = None
                if fields is not None:
                    draft.write(_updated(stored[2], what, fields))
            elif moved and moved[0] != moved[1] and is_consist(stored[0]):
                draft.write(_with_member_moved(stored, *moved))
            else:
                draft.write(stored)
            seen += has_uid
            yield
        if uid is not None:
            raise FieldError("the roster has no %s with uid %r" % (what, uid))
        if added:
            draft.write(added)
        draft.commit()
    finally:
        draft.discard()


def _with_member_moved(consist: "Stored", old_uid: int, new_uid: int) -> "Stored":
    """Or the consist would drive whichever locomotive gets the old address next."""
    old, new = [("..lok=%#x\n" % uid).encode() for uid in (old_uid, new_uid)]
    return consist[0], consist[1], [b"".join(consist[2]).replace(old, new)]


def _name(stored: "Stored") -> str:
    return json.loads(stored[1])[0]


class Import:
    """Use it in a `with` block: feed() the file, then finish(). Leaving early changes nothing.

    On a running board use feed_quietly() and finish_quietly(). Afterwards `what` is the kind of
    list, and `count` how many entries were taken. `bad_count` were not; `left_out` says why, for
    the first few.
    """

    def __init__(self, roster: "Roster", merge: bool, turns: "FlashTurns | None" = None) -> None:
        self._roster, self._merge = roster, merge
        self._reader = SectionReader()
        self._draft: _Draft | None = None
        self._turns = turns
        self._uids: set[int] = set()
        self._fed_bytes = 0
        self.what = ""
        self.count = self.bad_count = 0
        self.left_out: list[str] = []
        self.may_empty = True  # else a list without entries changes nothing

    def __enter__(self) -> "Import":
        return self

    def __exit__(self, *error: object) -> None:
        if self._draft and self._turns:
            self._turns.tidy_up(self._draft.discard)
        elif self._draft:
            self._draft.discard()

    def feed_steps(self, chunk: bytes, last: bool = False) -> "Steps":
        self._fed_bytes += len(chunk)
        if self._fed_bytes > 3 * MAX_FILE_BYTES:  # leaves room for UTF-16 and CRLF
            raise FileError("a list may have at most %d bytes" % MAX_FILE_BYTES)
        for at in range(0, len(chunk) or 1, _STEP_BYTES):
            for section in self._reader.feed(chunk[at : at + _STEP_BYTES], last):
                self._take(section)
            yield

    def _take(self, section: Section) -> None:
        if self._draft is None:
            self.what = stock.list_kind(section)
            self._draft = _Draft(self._roster, self.what)
            section.name = section.name.lower()
        elif not stock.is_entry(section, self.what) and section.name[0] == "[":
            return  # an MS2 repeats the heading for each locomotive
        try:
            stored = as_stored(section, self.what)
            if self.what == ROUTE and stored[0] != NO_ENTRY and stored[0] in self._uids:
                raise FileError("the route %r has the number of another" % _name(stored))
        except FileError as error:
            self.bad_count += 1
            self.left_out = (self.left_out + [str(error)])[:_MAX_NAMED]
            return
        finally:
            section.lines = []  # the reader still holds it while it collects the next
        self._draft.write(stored)
        self.count = self._draft.count
        if self._merge or self.what == ROUTE:
            self._uids.add(stored[0])

    def finish_steps(self) -> "Steps":
        yield from self.feed_steps(b"", True)
        assert self._draft
        if self.left_out and not self.count:
            raise FileError(self.left_out[0])
        if not (self.count or self.may_empty):
            return
        for stored in self._roster.stored(self.what, True) if self._merge else ():
            if stored[0] not in self._uids:
                self._draft.write(stored)
                yield
        self._draft.commit()

    def feed(self, chunk: bytes) -> None:
        Change(self.feed_steps(chunk)).now()

    def finish(self) -> None:
        Change(self.finish_steps()).now()

    async def feed_quietly(self, context: "Context", chunk: bytes) -> None:
        self._turns = self._turns or FlashTurns(context)
        await self._turns.run(self.feed_steps(chunk))

    async def finish_quietly(self, context: "Context") -> None:
        self._turns = self._turns or FlashTurns(context)
        await self._turns.run(self.finish_steps())


def import_file(roster: "Roster", chunks: "Iterable[bytes]", merge: bool) -> Change:
    def steps() -> "Steps":
        with Import(roster, merge) as importer:
            for chunk in chunks:
                yield from importer.feed_steps(chunk)
            yield from importer.finish_steps()

    return Change(steps())
