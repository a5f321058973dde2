"""Spreads a long write over the pauses on the bus, as writing flash stops interrupts."""

from gleislink.heap import tidy_heap
from gleislink.viper import const
from gleislink_firmware.compat import sleep_ms
from gleislink_firmware.hub.journal import HEAD

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator

    from gleislink_firmware.context import Context

    Steps = Generator[None, None, None]

_NOT_BEGUN = const(-1)


class FlashTurns:
    """Await wait() before each write: the hub gets a turn, and a busy bus a longer one.

    It raises RefusedError where the track must be off for writing, and is not.
    """

    def __init__(self, context: "Context") -> None:
        self._context = context
        self._head = _NOT_BEGUN

    async def wait(self) -> None:
        hub = self._context.hub
        hub.hurry()
        tidy_heap()
        await sleep_ms(0)
        if hub.flash or hub.journal.cells[HEAD] != self._head:
            await self._context.quiet()
            self._head = hub.journal.cells[HEAD]
        else:
            self._context.require_writable()

    def tidy_up(self, action: "Callable[[], object]") -> None:
        """Closing and removing files writes too. Work that never began has left nothing."""
        if self._head == _NOT_BEGUN:
            action()
        else:
            self._context.tidy_up(action)

    async def run(self, steps: "Steps") -> None:
        try:
            await self.wait()
            for _ in steps:
                await self.wait()
            if self._context.hub.flash:
                await self._context.hub.flash.written()
        finally:
            self.tidy_up(steps.close)
