"""Starts the hub's ports, closes one that fails, and starts it again a second later."""

import asyncio

from gleislink.clock import ticks_add, ticks_diff
from gleislink.errors import GleislinkError
from gleislink.viper import const
from gleislink_firmware.hub.log import Log

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from gleislink_firmware.hub.port import Port

_RESTART_MS = const(1000)


class PortKeeper:
    """The half of the hub that no frame passes."""

    def __init__(self, clock: "Callable[[], int]") -> None:
        self.now_ms = clock
        self.log = Log()
        self.ports: list[Port] = []
        self.on_crash: Callable[[str, BaseException], None] | None = None
        self.sources: set[int] = set()
        self._last_source = 0
        self._tasks: dict[Port, asyncio.Task[None] | None] = {}
        self._restart_at_ms: dict[Port, int] = {}

    if TYPE_CHECKING:  # the other half

        def notify(self, text: str) -> None: ...
        def _prepare_for(self, port: Port) -> None: ...
        def _detach(self, port: Port) -> None: ...
        def _find_hooks(self) -> None: ...

    def new_source(self) -> int:
        """A number that marks one sender's records, so that it does not get them back."""
        for _ in range(255):
            self._last_source = self._last_source % 255 + 1
            if self._last_source not in self.sources:
                self.sources.add(self._last_source)
                return self._last_source
        raise GleislinkError("more than 255 senders")

    def release_source(self, source: int) -> None:
        self.sources.discard(source)

    def add(self, port: "Port") -> None:
        self.ports.append(port)
        self._start(port)

    def _start(self, port: "Port") -> None:
        self._prepare_for(port)
        try:
            port.start()
        except Exception as error:
            self._crash(port, error)
            return
        port.problem = ""
        if hasattr(port, "run"):
            self._tasks[port] = None
        self._find_hooks()

    def _start_tasks(self) -> None:
        for port in self._tasks:
            if self._tasks[port] is None:
                self._tasks[port] = asyncio.create_task(self._supervise(port))

    async def _supervise(self, port: "Any") -> None:
        try:
            await port.run()
        except Exception as error:
            self._tasks.pop(port, None)  # a task cannot cancel itself
            self._crash(port, error)

    def _stop(self, port: "Port") -> None:
        task = self._tasks.pop(port, None)
        if task:
            task.cancel()
        self._detach(port)
        try:
            port.close()
        except Exception as error:
            self.log.add("%s did not close: %r" % (port.name, error))

    def _crash(self, port: "Port", error: BaseException) -> None:
        foreseen = isinstance(error, GleislinkError)
        problem = str(error) if foreseen else repr(error)
        is_news = problem != port.problem
        port.problem = problem or "failed"
        self._restart_at_ms[port] = ticks_add(self.now_ms(), _RESTART_MS)
        self._find_hooks()
        self._stop(port)
        if is_news:
            self.notify("%s: %s" % (port.name, problem))
            if self.on_crash and not foreseen:
                self.on_crash(port.name, error)

    def _restart_failed(self, now_ms: int) -> None:
        for port in self.ports:
            if port.problem and ticks_diff(now_ms, self._restart_at_ms[port]) >= 0:
                port.restarts += 1
                self._start(port)

    def _port_status(self) -> "dict[str, Any]":
        ports = {}
        for port in self.ports:
            ports[port.name] = entry = port.status()
            if port.fault():
                entry["fault"] = port.fault()
            if port.problem:
                entry["problem"] = port.problem
            if port.restarts:
                entry["restarts"] = port.restarts
        return ports
