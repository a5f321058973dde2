"""Gives an mfx decoder its address, reads its name and functions, and keeps the address table.

The table holds the decoders that this board has bound. When the roster no longer agrees with it,
the registration counter rises, and all decoders then register again.
"""

import json

from gleislink.clock import ticks_diff
from gleislink.cs2 import record
from gleislink.errors import GleislinkError, NoAnswerError, RefusedError
from gleislink.heap import require_room
from gleislink.viper import const
from gleislink_firmware import storage
from gleislink_firmware.compat import sleep_ms
from gleislink_firmware.loading import load, unload
from gleislink_firmware.roster import WRITING_BYTES, load_writing, unload_writing
from gleislink_firmware.services.mfx import TABLE_NAME

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from gleislink_firmware.context import Context
    from gleislink_firmware.services.mfx import MfxWatcher

_READING = "gleislink.cs2.mfx"
_FIRST_ADDRESS = const(5)  # as on an MS2 and a CS2
_ANSWER_MS = const(3000)
_READ_TRIES = const(3)
_MAX_UNSAVED = const(16)
_QUIET_MS = const(2000)  # short, as the next decoder may be waiting
_RETRY_MS = const(60_000)  # a full flash must not be worn out by trying


class Registrar:
    def __init__(self, context: "Context", watcher: "MfxWatcher") -> None:
        self._context, self._watcher = context, watcher
        self._roster = context.roster()
        self._path = context.folder + TABLE_NAME
        self._addresses: dict[str, int] = {}  # by UID, in hex
        self._is_saved = True
        self._unread = b""  # the UID of a decoder that may be bound, but has not been read
        self._unlisted: dict[str, Any] | None = None  # bound and read, but not yet in the roster
        self._compared_changes = -1
        self._failed_at_ms: int | None = None
        if watcher.has_table:
            self._load()

    def _load(self) -> None:
        try:
            with open(self._path) as file:
                table = json.load(file)
            self._addresses = {uid: int(sid) for uid, sid in table["addresses"].items()}
            self._watcher.counter = int(table["counter"])
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            self._context.hub.log.add("mfx.json is damaged; the roster's addresses still hold")

    def has_news(self) -> bool:
        """Whether it knows something that is stored nowhere else."""
        return bool(self._unread or self._unlisted) or not self._is_saved

    async def work(self) -> bool:
        """Do what is due. False means that something has yet to be stored.

        After a MemoryError, call it again: it goes on from there.
        """
        try:
            await self._register_waiting()
            return await self._store()
        finally:
            unload(_READING)
            unload_writing(self._roster)

    async def _register_waiting(self) -> None:
        watcher, changes = self._watcher, self._roster.changes
        try:
            is_due = self._unread or watcher.is_waiting or self._compared_changes != changes
            if is_due and not self._unlisted:
                uid = self._unread or (bytes(watcher.found) if watcher.is_waiting else b"")
                sid = await self._compare_with_roster(uid.hex())
                self._compared_changes = changes
                if uid and (self._unread or watcher.is_waiting):
                    await self._register(uid, sid)
            if self._unlisted:
                await self._list(self._unlisted)
        except GleislinkError as error:
            watcher.is_waiting, self._unread, self._unlisted = False, b"", None
            self._compared_changes = changes
            self._context.hub.notify("mfx registration: %s" % error)

    async def _compare_with_roster(self, wanted_uid: str) -> int:
        """Returns the roster's address for that decoder, or 0."""
        stale, wanted_sid = list(self._addresses), 0
        for entry in self._roster.locomotives(brief=True):
            if "mfx_uid" in entry:
                uid, sid = "%08x" % entry["mfx_uid"], entry["address"]
                if uid == wanted_uid:
                    wanted_sid = sid
                if self._addresses.get(uid) == sid and uid in stale:
                    stale.remove(uid)
            await sleep_ms(0)
        for uid in stale:
            del self._addresses[uid]
        if stale:
            self._watcher.counter = (self._watcher.counter + 1) & 0xFFFF
            self._watcher.counter_due, self._is_saved = True, False
        return wanted_sid

    async def _store(self) -> bool:
        context = self._context
        if self._is_saved and not self._roster.unsaved:
            return True
        if self._failed_at_ms is not None:
            if ticks_diff(context.hub.now_ms(), self._failed_at_ms) < _RETRY_MS:
                return False
        try:
            await context.quiet(_QUIET_MS)
        except GleislinkError:
            return False
        writing = load_writing() if self._roster.unsaved else None
        try:
            if writing:
                await writing.save(self._roster).when_quiet(context)
            self._store_table()
        except (GleislinkError, OSError) as error:
            context.hub.log.add("new mfx locomotives are not stored yet: %s" % error)
            self._failed_at_ms = None if context.must_not_write() else context.hub.now_ms()
            return False
        except MemoryError:
            self._failed_at_ms = context.hub.now_ms()
            raise
        return True

    def _store_table(self) -> None:
        table = {"counter": self._watcher.counter, "addresses": self._addresses}
        storage.write_atomically(self._path, (json.dumps(table).encode(),))
        self._is_saved = True

    def store_at_once(self) -> None:
        """The hub has ended, after a Stop. A bound decoder would not be found again."""
        if self._roster.unsaved and not self._roster.writing:
            for _ in load_writing().save(self._roster).steps:
                self._context.system.feed_watchdog()
        if not (self._is_saved or self._roster.unsaved):
            self._store_table()

    async def _ask(self, kind: int, data: bytes, accept: "Callable[[bytearray], bool]") -> bytes:
        if self._watcher.identity.controller:
            raise RefusedError("another controller has appeared, and takes over")
        question = record.make(kind, self._context.hash, data)
        return await self._context.controls().ask(question, accept, _ANSWER_MS)

    async def _register(self, uid: bytes, sid: int) -> None:
        is_new = not sid
        if is_new:
            require_room(WRITING_BYTES)  # now, as a bound decoder is never found again
        self._watcher.is_waiting = False
        if uid in (bytes(4), b"\xff" * 4):  # noise on the rails
            return
        if is_new and len(self._roster.unsaved) >= _MAX_UNSAVED:
            raise RefusedError("switch the track off for a moment, to store the new locomotives")
        self._unread = uid
        sid = sid or self._free_address()
        await self._bind(uid, sid)
        if is_new:
            self._unlisted = await self._read_fields(uid, sid)
        else:
            entry = self._roster.locomotive(record.MFX_LOCO + sid)
            self._note_registered(uid.hex(), sid, entry["name"] if entry else uid.hex())
        self._unread = b""

    async def _bind(self, uid: bytes, sid: int) -> None:
        pair = uid + sid.to_bytes(2, "big")
        for kind in (record.BIND, record.VERIFY):
            answer = await self._ask(kind, pair, lambda answer: record.data(answer)[:4] == uid)
        if record.data(answer)[:6] != pair:
            raise NoAnswerError("decoder %s did not take its address" % uid.hex())

    def _note_registered(self, uid: str, sid: int, name: str) -> None:
        if self._addresses.get(uid) != sid:
            self._addresses[uid] = sid
            self._is_saved, self._watcher.has_table = False, True
        self._watcher.registered += 1
        text = "%s is registered as mfx %d" % (name, sid)
        if self._context.must_not_write() and not self._is_saved:
            text += "; it is stored when the track is next switched off"
        self._context.hub.notify(text)

    def _free_address(self) -> int:
        """Free in every protocol, as apps know only numbers.

        Nor may the station still send a speed to it: the locomotive would drive off.
        """
        sid, layout = _FIRST_ADDRESS, self._context.hub.layout
        while self._roster.locomotive_by_address(sid) or layout.speed(record.MFX_LOCO + sid):
            sid += 1
        return sid

    async def _read_fields(self, uid: bytes, sid: int) -> "dict[str, Any]":
        loc_id = record.MFX_LOCO + sid
        fields: dict[str, Any] = {"uid": loc_id, "mfx_uid": int.from_bytes(uid, "big")}
        reads = load(_READING).read_decoder(fields)
        try:
            place = next(reads)
            while True:
                place = reads.send(await self._read(loc_id, *place))
        except StopIteration:
            pass
        except NoAnswerError as error:  # it is bound now, so it must be listed all the same
            self._context.hub.log.add("mfx %d was not read in full: %s" % (sid, error))
        unload(_READING)
        return fields

    async def _list(self, fields: "dict[str, Any]") -> None:
        uid, sid = "%08x" % fields["mfx_uid"], fields["uid"] - record.MFX_LOCO
        name = fields["name"] = fields.get("name") or "mfx " + uid
        for entry in self._roster.locomotives(brief=True):
            if entry["name"] == name:  # programs tell locomotives apart by name
                fields["name"] = "%s (%d)" % (name, sid)
            await sleep_ms(0)
        load_writing().hold_locomotive(self._roster, fields)
        self._unlisted = None
        self._note_registered(uid, sid, fields["name"])

    async def _read(self, loc_id: int, cv: int, index: int, count: int) -> bytes:
        values = bytearray()

        def accept(answer: bytearray) -> bool:
            if record.loc_id(answer) != loc_id or record.word(answer, 4) & 0x3FF != cv:
                return False
            if answer[record.LENGTH_AT] == 7 and answer[9] >> 2 == index + len(values):
                values.append(answer[11])
            return answer[record.LENGTH_AT] < 7 or len(values) == count

        for _ in range(_READ_TRIES):
            place = ((index + len(values)) << 10 | cv).to_bytes(2, "big")
            data = loc_id.to_bytes(4, "big") + place + bytes((count - len(values),))
            try:
                await self._ask(record.READ_CONFIG, data, accept)
            except NoAnswerError:
                continue
            if len(values) == count:
                return bytes(values)
        raise NoAnswerError("CV %d cannot be read" % cv)
