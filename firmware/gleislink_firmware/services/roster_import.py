"""Fetches the lists of a CS2, a CS3, another board or an MS2 over the hub, and stores them."""

import asyncio
import gc
import os

from gleislink.clock import ticks_diff
from gleislink.cs2.streams import AnswerReceiver, StreamError, request_records, unpack
from gleislink.errors import GleislinkError, RefusedError
from gleislink.heap import free_bytes, note_shortage, require_room
from gleislink.viper import const
from gleislink_firmware import storage
from gleislink_firmware.compat import sleep_ms
from gleislink_firmware.hub.journal import Reader
from gleislink_firmware.hub.port import Port
from gleislink_firmware.loading import unload
from gleislink_firmware.roster import ACCESSORY, EMPTY, LOCOMOTIVE, ROUTE
from gleislink_firmware.roster.inflated import InflatedText
from gleislink_firmware.roster.turns import FlashTurns

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from gleislink_firmware.context import Context
    from gleislink_firmware.roster.turns import Steps
    from gleislink_firmware.roster.writing import Import

MAX_PAYLOAD_BYTES = const(65536)
_FIRST_FRAME_MS = const(3000)
_NEXT_FRAME_MS = const(10_000)  # a board compresses a long list between its first two frames
_BATCH_BYTES = const(32 * 13)
_PAUSE_MS = const(20)
_ROOMY_HEAP_BYTES = const(90_000)
_NO_MEMORY = "too little memory is free; use `gleislink roster import` on a PC"


class Fetcher(Port):
    name = "roster_import"

    def __init__(self, context: "Context") -> None:
        super().__init__(context.hub)
        self._context = context
        self._receiver: AnswerReceiver | None = None
        self._outcome: bool | StreamError | MemoryError = False
        self._has_room = False
        self._reader = Reader(context.hub.journal, self.source)
        self._batch = bytearray(_BATCH_BYTES)
        self.busy = False

    def start(self) -> None:
        self.hub.set_idle(self, True)

    def flush(self) -> None:
        while self._receiver and self._outcome is False:
            size = self._reader.take(self._batch, _BATCH_BYTES)
            if not size:
                return
            try:
                self._outcome = self._receiver.feed(self._batch, size)
                if not self._has_room and self._receiver.received:
                    require_room(self._receiver.length)  # the payload is kept on the heap
                    self._has_room = True
            except (StreamError, MemoryError) as error:
                self._outcome = error

    async def fetch(self, *parts: bytes, from_ms2: bool = False) -> "AnswerReceiver | None":
        """The stream that answers a request such as b"loks", or None if none starts."""
        requests = request_records(self._context.hash, parts)
        receiver = AnswerReceiver(requests[-1], MAX_PAYLOAD_BYTES, from_ms2)
        self._receiver, self._outcome, self._has_room = receiver, False, False
        self._reader.skip_all()
        self.hub.set_idle(self, False)
        try:
            for request in requests:
                if not self.hub.commands.push(request):  # a program would answer with its list
                    raise RefusedError("the station's queue is full")
                await sleep_ms(_PAUSE_MS)
            await self._wait(receiver)
            if isinstance(self._outcome, Exception):
                raise self._outcome
            receiver.time_out()
            return receiver if self._outcome else None
        finally:
            self._receiver = None
            self.hub.set_idle(self, True)

    async def _wait(self, receiver: AnswerReceiver) -> None:
        progress, heard_ms = 0, self.hub.now_ms()
        while self._outcome is False:
            if receiver.progress() != progress:
                progress, heard_ms = receiver.progress(), self.hub.now_ms()
            patience_ms = _NEXT_FRAME_MS if progress else _FIRST_FRAME_MS
            if ticks_diff(self.hub.now_ms(), heard_ms) > patience_ms:
                return
            await sleep_ms(_PAUSE_MS)


async def fetch_roster(context: "Context", merge: bool = False) -> dict[str, int]:
    """How many entries of each kind came. A list that fails to arrive whole changes nothing."""
    # In a task of its own, as a board's stack is too small for this on top of a web request.
    return await asyncio.create_task(_fetch_lists(context, merge))


async def _fetch_lists(context: "Context", merge: bool) -> dict[str, int]:
    context.require_writable()
    fetcher = context.port(Fetcher.name) or context.add("services.roster_import")
    if fetcher is None:
        raise GleislinkError(_NO_MEMORY)
    if fetcher.busy:
        raise RefusedError("the roster is being fetched already")
    fetcher.busy = True
    try:
        counts = {LOCOMOTIVE: 0, ACCESSORY: 0}
        for what, name in ((LOCOMOTIVE, b"loks"), (ACCESSORY, b"mags"), (ROUTE, b"fs")):
            receiver = await fetcher.fetch(name)
            if receiver:
                if count := await store(context, receiver.blocks, merge):
                    counts[what] = count
            elif what == LOCOMOTIVE:
                counts[what] = await _fetch_from_ms2(context, fetcher, merge)
                break
        return counts
    except MemoryError:
        note_shortage(context.hub.log, Fetcher.name, "refused a list")
        raise GleislinkError(_NO_MEMORY)
    finally:
        fetcher.busy = False


async def store(context: "Context", blocks: list[bytearray], merge: bool) -> int:
    """The payload moves to flash first, which makes room for the inflater."""
    turns = FlashTurns(context)
    await turns.wait()
    packed, inflated = context.folder + "/roster.packed", InflatedText(context.folder)

    def remove_files() -> None:
        inflated.remove()
        if storage.exists(packed):
            os.remove(packed)

    try:
        await turns.run(_spool(packed, (blocks.pop(0) for _ in range(len(blocks)))))
        gc.collect()
        with open(packed, "rb") as file:
            chunks = unpack(file)
            if free_bytes() < _ROOMY_HEAP_BYTES:
                await turns.run(inflated.write_steps(file))  # so it need not fit beside the parser
                chunks = inflated.chunks()
            with context.roster().importing(merge, turns) as importer:
                importer.may_empty = False
                for chunk in chunks:
                    await importer.feed_quietly(context, chunk)
                await importer.finish_quietly(context)
        return _reported(context, importer)
    except OSError as error:
        raise GleislinkError("the flash has no room for the list (%s)" % error)
    finally:
        unload("gleislink.cs2.paged_inflate")
        turns.tidy_up(remove_files)


def _spool(path: str, chunks: "Iterable[bytes | bytearray]") -> "Steps":
    with open(path, "wb") as file:
        for chunk in chunks:
            file.write(chunk)
            yield


async def _fetch_from_ms2(context: "Context", fetcher: Fetcher, merge: bool) -> int:
    from gleislink.cs2.ms2 import Ms2Dialogue

    dialogue = Ms2Dialogue()
    with context.roster().importing(merge) as importer:
        start = EMPTY[LOCOMOTIVE]
        while request := dialogue.request():
            receiver = await fetcher.fetch(*request, from_ms2=True)
            if text := dialogue.take(receiver.content() if receiver else None):
                await importer.feed_quietly(context, start + text)
                start = b""
        if not start:  # an MS2 without locomotives empties no roster
            await importer.finish_quietly(context)
    return _reported(context, importer)


def _reported(context: "Context", importer: "Import") -> int:
    for cause in importer.left_out:
        context.hub.notify("left out " + cause)
    return importer.count


def create(context: "Context") -> Fetcher:
    return Fetcher(context)
