"""Feeds the watchdog, shows faults on the LED, and keeps the last error across a reboot."""

import asyncio
import sys

from gleislink.faults import FAULTS, OTHER_BLINKS
from gleislink.heap import collect_litter, relax_heap
from gleislink.viper import const
from gleislink_firmware import storage
from gleislink_firmware.compat import format_error
from gleislink_firmware.hub.journal import HEAD
from gleislink_firmware.hub.port import Port
from gleislink_firmware.loading import in_source_terms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.context import Context

FILE_NAME = "last_error.txt"
_MAX_ERROR_LENGTH = const(600)
_MAX_WRITES = const(5)  # a port that keeps crashing must not wear the flash out
_PAUSE_BEATS = const(6)
_ALL_WELL = const(255)


def _lower_rank(rank: int, port: Port) -> int:
    """Of the port's fault among FAULTS; any other trouble comes after those."""
    fault, own = port.fault(), 0
    for known in FAULTS:  # looking up len() or min() would keep a Stop waiting
        if known[0] == fault:
            break
        own += 1
    return own if own < rank else rank


class Supervisor(Port):
    name = "supervisor"

    def __init__(self, context: "Context") -> None:
        super().__init__(context.hub)
        self._context = context
        self._system = context.system
        self._path = context.folder + "/" + FILE_NAME
        self._crashed = asyncio.Event()
        self._writes = self._beat = self._blinks = 0
        if sys.platform == "esp32":  # in PSRAM a collection is slow, and seldom needed
            self._collects = context.board["app"] == "interface" and not context.settings["psram"]
            self._head = 0
        self._lit = False
        self._stored = self.last_error = ""
        if storage.exists(self._path):
            with open(self._path, "rb") as file:
                content = file.read(4 * _MAX_ERROR_LENGTH)
            self._stored = self.last_error = "".join(chr(b if b < 127 else 63) for b in content)
        if self._system.reset_by_watchdog():
            self.last_error = "the watchdog restarted the board"
            self._crashed.set()
        context.hub.on_crash = self.note_crash

    def start(self) -> None:
        if self._context.settings["safety.watchdog"]:
            self._system.start_watchdog()

    def note_crash(self, where: str, error: BaseException) -> None:
        traceback = format_error(error)
        try:
            traceback = in_source_terms(traceback)
        except MemoryError:
            pass  # its last line still names the error
        self.last_error = "%s: %s" % (where, traceback[-_MAX_ERROR_LENGTH:].strip())
        self._crashed.set()

    def store_crash(self) -> None:
        if self.last_error != self._stored and self._writes < _MAX_WRITES:
            self._writes += 1
            try:
                storage.write_atomically(self._path, (self.last_error.encode(),))
                self._stored = self.last_error
            except OSError as error:
                self.hub.log.add("the last error could not be stored: %s" % error)

    async def run(self) -> None:
        while True:
            await self._crashed.wait()
            await self._context.await_writable()
            self._crashed.clear()
            self.store_crash()

    def close(self) -> None:
        if not self.hub.running:  # an error may still wait for the track to go off
            self.store_crash()

    def blinks(self) -> int:
        """The code of the most basic fault; 0 when all is well."""
        if self._context.missing:
            return OTHER_BLINKS
        rank = _ALL_WELL
        for port in self.hub.ports:  # only once, as a Stop may be waiting
            if port.fault() or port.problem:
                rank = _lower_rank(rank, port)
        if rank < len(FAULTS):
            return FAULTS[rank][1]
        return 0 if rank == _ALL_WELL else OTHER_BLINKS

    def housekeep(self, now_ms: int) -> None:
        self._system.feed_watchdog()
        relax_heap()
        if sys.platform == "esp32" and self._collects:
            head, self._head = self._head, self.hub.journal.cells[HEAD]
            if head == self._head and not self.hub.commands.waiting():
                collect_litter()
        lit = not self._blinks or (self._beat < 2 * self._blinks and self._beat % 2 == 1)
        self._beat = (self._beat + 1) % (2 * self._blinks + _PAUSE_BEATS)
        if not self._beat:  # the LED rests on this beat, so a Stop never waits for both
            self._blinks = self.blinks()
        if lit != self._lit:  # a Pico W's LED is behind the Wi-Fi chip, and slow
            self._lit = lit
            self._system.set_led(lit)

    def status(self) -> "dict[str, Any]":
        return {"last_error": self.last_error} if self.last_error else {}


def create(context: "Context") -> Supervisor:
    return Supervisor(context)
