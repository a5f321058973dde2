"""The roster as the handheld needs it: fetched from the station, and read in the background."""

import asyncio
import gc
import json
from array import array

from gleislink.clock import ticks_diff
from gleislink.errors import GleislinkError
from gleislink.viper import const
from gleislink_firmware.compat import sleep_ms
from gleislink_firmware.loading import load, unload
from gleislink_firmware.roster import LOCOMOTIVE
from gleislink_firmware.throttle import ONLY_FOR_DOWNLOADS
from gleislink_firmware.throttle.hand import Train, address_words

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from gleislink.cs2.entries import Entry
    from gleislink_firmware.context import Context

_NAME_BYTES = const(28)  # about what a line holds
_PAGE_NAMES = const(16)
_REFETCH_MS = const(10_000)
_ATTEMPTS = const(3)
_MOMENTARY = const(0x80)  # as in gleislink.cs2.entries, which loads only for reading
_CONTACTS = const(0xFFFF)  # as in gleislink.cs2.automation
# A key is a Loc-ID or a route's number. Above that it has a locomotive's count among those that
# share the Loc-ID, or an accessory's form and then its place in Names.position_words.
DETAIL_SHIFT = const(16)
WORDS_SHIFT = const(21)


class _TrainMoves(Exception):
    pass


def _key_of_locomotive(entry: "Entry") -> int:
    return entry["uid"] | entry.get("twin", 0) << DETAIL_SHIFT


class NameList:
    """Names and their keys, in a fraction of the heap that strings and tuples would take."""

    def __init__(self, by_name: bool) -> None:
        self._by_name = by_name
        self._pages: list[bytes] = []  # each name ends in a zero
        self._loc_ids = array("I")
        self._order = array("H")

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, index: int) -> tuple[str, int]:
        return self._name(self._order[index]), self._loc_ids[self._order[index]]

    def _name(self, slot: int) -> str:
        page, at = self._pages[slot // _PAGE_NAMES], 0
        for _ in range(slot % _PAGE_NAMES):
            at = page.index(b"\0", at) + 1
        return page[at : page.index(b"\0", at)].decode()

    def name_of(self, loc_id: int) -> str:
        for slot, found in enumerate(self._loc_ids):
            if found == loc_id:
                return self._name(slot)
        return ""

    def add(self, name: str, loc_id: int) -> None:
        slot, name = len(self._order), name[:_NAME_BYTES].replace("\0", "")
        while len(data := name.encode()) > _NAME_BYTES:
            name = name[:-1]
        if not slot % _PAGE_NAMES:
            self._pages.append(b"")
        self._pages[-1] += data + b"\0"
        self._loc_ids.append(loc_id)
        low, high = 0 if self._by_name else slot, slot
        while low < high:
            middle = (low + high) // 2
            if self._name(self._order[middle]).lower() <= name.lower():
                low = middle + 1
            else:
                high = middle
        self._order[low:low] = array("H", (slot,))


class Names:
    def __init__(self, context: "Context", anything_moves: "Callable[[], bool]") -> None:
        self._context = context
        self._anything_moves = anything_moves
        self._roster = context.roster()
        self._clear()
        self.position_words = [["diverging", "straight"]]
        self._preferred: dict[int, int] = {}  # keys by Loc-ID, where that is not the first entry
        self.functions: dict[int, dict[int, tuple[str, bool]]] = {}  # of the leads in hand
        self._names: dict[int, str] = {}  # of those that have been shown
        self._changes = -1
        self._attempts_left = 0
        self._fetched_ms: int | None = None
        self._is_asked_for = False
        self.fetching: object = None
        self.wants_restart = False  # a list can only be unpacked while the handheld starts

    def _clear(self) -> None:
        self.locomotives = NameList(True)
        self.accessories, self.routes = NameList(False), NameList(False)

    def prefer(self, key: int) -> None:
        """Of entries that share an address, this one gives the name and the functions."""
        loc_id = key & 0xFFFF
        if key != self._preferred.get(loc_id, loc_id):
            self._preferred[loc_id] = key
            self.functions.pop(loc_id, None)
            self._names.clear()

    def name(self, loc_id: int) -> str:
        if loc_id not in self._names:
            if len(self._names) > 2 * _PAGE_NAMES:
                self._names.clear()
            listed = self.locomotives.name_of(self._preferred.get(loc_id, loc_id))
            self._names[loc_id] = listed or address_words(loc_id)
        return self._names[loc_id]

    def want_fetch(self, at_once: bool = False) -> None:
        self._attempts_left = _ATTEMPTS
        if at_once:
            self._fetched_ms = None

    def fetch_for_user(self) -> None:
        self._is_asked_for = True
        self.want_fetch(True)

    def is_fetch_due(self) -> bool:
        """Only while no train in hand moves, since writing flash stalls the controls."""
        if not self._attempts_left or self.fetching or self._anything_moves():
            return False
        now_ms, last_ms = self._context.hub.now_ms(), self._fetched_ms
        return last_ms is None or not 0 <= ticks_diff(now_ms, last_ms) < _REFETCH_MS

    def start_fetch(self, make_room: "Callable[[], None]") -> None:
        self.fetching = asyncio.create_task(self._fetch(self._attempts_left, make_room))
        self._attempts_left, self._fetched_ms = 0, self._context.hub.now_ms()

    async def _fetch(self, attempts_left: int, make_room: "Callable[[], None]") -> None:
        try:
            download = load("gleislink_firmware.throttle.download").download
            waits = await download(self._context, self._at_rest, make_room)
            is_first = not (self._context.board.get("unpacked") or len(self.locomotives))
            self.wants_restart = waits and (is_first or self._is_asked_for)
            self._is_asked_for, attempts_left = False, 0
        except _TrainMoves:
            pass
        except (GleislinkError, OSError, MemoryError) as error:
            cause = "too little memory is free" if isinstance(error, MemoryError) else error
            self._context.hub.log.add("roster: %s" % cause)
            attempts_left -= 1
        finally:
            self._attempts_left = max(attempts_left, self._attempts_left)
            self.fetching = None
            for module in ONLY_FOR_DOWNLOADS:
                unload(module)
            gc.collect()

    async def _at_rest(self, duration_ms: int) -> None:
        await (sleep_ms(duration_ms) if duration_ms else self._pause())
        if self._anything_moves():
            raise _TrainMoves

    def is_stale(self, trains: "list[Train]") -> bool:
        for train in trains:
            if train.members[0] not in self.functions:
                return True
        return self._changes != self._roster.changes

    async def read(self, leads: list[int]) -> None:
        has_changed = self._changes != self._roster.changes
        self._changes = self._roster.changes
        kept = {} if has_changed else self.functions
        functions = {loc_id: kept.get(loc_id, {}) for loc_id in leads}
        wanted = [loc_id for loc_id in leads if loc_id not in kept and self._roster.has(loc_id)]
        if has_changed:
            self._clear()
        try:
            for entry in self._roster.locomotives(True) if has_changed else ():
                self.locomotives.add(entry["name"], _key_of_locomotive(entry))
                await self._pause()
            for loc_id in wanted:
                self.functions[loc_id] = functions[loc_id] = await self._functions_of(loc_id)
            for entry in self._roster.accessories() if has_changed else ():
                self.accessories.add(entry["name"], self._key_of(entry))
                await self._pause()
            has_contacts = False
            for entry in self._roster.routes(True) if has_changed else ():
                self.routes.add(entry["name"], entry["uid"])
                has_contacts = has_contacts or entry["contact"]
                await self._pause()
            if has_contacts:
                self.routes.add("", _CONTACTS)
        except (GleislinkError, MemoryError, ValueError) as error:
            self._context.hub.log.add("roster: not all of it was read: %s" % error)
        self.functions = functions
        self._names.clear()
        unload("gleislink.cs2.entries")
        unload("gleislink.cs2.symbols")

    async def _functions_of(self, loc_id: int) -> dict[int, tuple[str, bool]]:
        """It pauses at each locomotive, as the Stop key must work meanwhile."""
        found, key = None, loc_id
        for section in self._roster.stored(LOCOMOTIVE):
            if section[0] == loc_id:
                if key in (loc_id, self._preferred.get(loc_id)):
                    found = section
                key += 1 << DETAIL_SHIFT
            await self._pause()
        if not found:
            return {}
        if found[2]:  # only a consist's text is read; a classic ESP32 has hardly room for this
            entries = load("gleislink.cs2.entries")
            members = entries.members(found[2])
            if members and not entries.is_consist(members[0]["uid"]):
                return await self._functions_of(members[0]["uid"])  # its first member's
        label_of, summary = load("gleislink.cs2.symbols").symbol_label, json.loads(found[1])
        return {  # whole entries would take more than a classic ESP32 has left
            number: (label or label_of(kind & ~_MOMENTARY) or "F%d" % number, kind >= _MOMENTARY)
            for number, kind, label in summary[2]
        }

    def _key_of(self, accessory: "Entry") -> int:
        from gleislink.cs2.aspects import form_of, position_names

        words = position_names(accessory)
        if words == ["red", "green"]:
            words = self.position_words[0]
        if words not in self.position_words:
            self.position_words.append(words)
        place = self.position_words.index(words)
        return accessory["uid"] | form_of(accessory) << DETAIL_SHIFT | place << WORDS_SHIFT

    async def _pause(self) -> None:
        self._context.hub.hurry()
        await sleep_ms(0)
