"""The web page's listener. Everything else is on the heap only while browsers come."""

import asyncio
import sys

from gleislink.clock import ticks_diff
from gleislink.heap import note_shortage
from gleislink.viper import const
from gleislink_firmware import net, storage
from gleislink_firmware.compat import POLLIN, sleep_ms
from gleislink_firmware.hub.port import Port
from gleislink_firmware.loading import load_a_step, load_if_room, unload

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Awaitable, Callable
    from typing import Any

    from gleislink_firmware.context import Context
    from gleislink_firmware.interfaces import MaybeNone, Socket
    from gleislink_firmware.links.web.protocol import Request, Response
    from gleislink_firmware.links.web.server import Server

    Portal = Callable[[Request], Awaitable[Response]]

PAGE_FILE = "page.html.gz"
NO_MEMORY = "the board is short of memory; close other pages, or switch off an unused link"

_IDLE_MS = const(60_000)
_MODULE_BYTES = const(4000)
# Leaves first, so that loading them one by one gives the hub turns in between.
SERVER_MODULES = (
    "links.web.stream",
    "links.web.websocket",
    "links.web.protocol",
    "links.web.routes",
    "links.web.server",
)


async def load_in_steps(names: "tuple[str, ...]") -> "Any":
    """Load firmware modules, and return the last."""
    for name in names:
        await sleep_ms(1)
        if sys.platform == "rp2":
            while load_a_step("gleislink_firmware." + name, _MODULE_BYTES):
                await sleep_ms(1)
        module = load_if_room("gleislink_firmware." + name, _MODULE_BYTES)
    return module


def spawn(work: "Any") -> None:
    """Start a task. asyncio keeps stale links to finished ones, which would pin their modules."""

    async def run(box: "list[Any]") -> None:
        await box.pop()

    asyncio.create_task(run([work]))


class WebLink(Port):
    name = "web"

    def __init__(self, context: "Context") -> None:
        super().__init__(context.hub)
        self.context = context
        self.refused = self.wrong_guesses = self.guessed_ms = self.used_ms = 0
        self._listener: Socket | MaybeNone = None
        self._server: Server | None = None
        self._knocked = asyncio.Event()
        self.portal: Portal | None = None  # it answers in place of the routes
        self.idle = True

    def start(self) -> None:
        self._listener = net.listen_tcp(self.context.host, self.context.settings["web.port"])
        self.hub.watch(self, self._listener, self._on_knock)

    def close(self) -> None:
        if self._server:
            self._server.close()
        if self._listener:
            self._listener.close()
            self._listener = None

    def _on_knock(self, events: int) -> None:
        self.hub.set_events(self._listener, 0)
        self.used_ms = self.hub.now_ms()
        self._knocked.set()
        self.hub.hurry(2)

    async def run(self) -> None:
        if storage.exists(self.context.folder + "/update"):
            spawn((await load_in_steps(("upkeep.trial",))).judge(self.context))
        while True:
            await self._knocked.wait()
            self._knocked.clear()
            try:
                if not self._server:
                    self.hub.set_idle(self, False)
                    self._server = (await load_in_steps(SERVER_MODULES)).Server(self)
                await self._server.admit(self._listener)
            except MemoryError:
                self._turn_away()
            self.hub.set_events(self._listener, POLLIN)

    def _turn_away(self) -> None:
        if not self._server:
            self._unload()
        self.refused += 1
        note_shortage(self.hub.log, self.name, "refused a client")
        try:
            self._listener.accept()[0].close()
        except OSError:  # it has gone, or had been accepted
            pass

    def _unload(self) -> None:
        self._server = None
        for name in SERVER_MODULES + ("links.web.session",):
            unload("gleislink_firmware." + name)

    def on_record(self, record: bytearray) -> None:
        if self._server:
            self._server.on_record(record)

    def on_notice(self, text: str) -> None:
        if self._server:
            self._server.on_notice(text)

    def tick(self, now_ms: int) -> None:
        if self._server:
            self._server.tick(now_ms)

    def housekeep(self, now_ms: int) -> None:
        if self._server and ticks_diff(now_ms, self.used_ms) > _IDLE_MS:
            self._unload()
        elif sys.platform == "rp2" and self._server:  # it can afford to load them again
            self._server.drop_idle_routes()

    def status(self) -> "dict[str, Any]":
        status = self._server.status() if self._server else {"pages": 0}
        status["refused"] = self.refused
        status["port"] = self.context.settings["web.port"]
        return status


def create(context: "Context") -> WebLink:
    return WebLink(context)
