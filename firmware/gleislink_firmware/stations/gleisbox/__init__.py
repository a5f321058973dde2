"""The Märklin CAN bus, with a Gleisbox, a CS2 or a CS3 on it. Records pass as they are."""

import sys

from gleislink.viper import const, micropython, ptr8, ptr32
from gleislink_firmware.drivers.can import BELL_ADDRESS, SLOT_BYTES
from gleislink_firmware.hub.commands import SERVED
from gleislink_firmware.hub.port import Station
from gleislink_firmware.stations import kept_stops

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from gleislink_firmware.context import Context
    from gleislink_firmware.drivers.can import CanController
    from gleislink_firmware.hub.hub import Hub
    from gleislink_firmware.interfaces import Hook

_FRAMES_A_TURN = const(256)  # half the journal, so that links can keep up
_TICKS_UNCHECKED = const(9)

# As in drivers.can; viper folds only a module's own constants.
_FLAGS_AT = const(13)
_HEAD = const(0)
_TAIL = const(1)


def _receiver(station: "Any", parts: "Any") -> "Callable[[int], None]":
    @micropython.viper
    def receive(events):  # type: ignore[no-untyped-def]
        poll, take, publish, slot, source, ring_cells = parts
        cells = ptr32(ring_cells)
        flags = ptr8(slot)
        if poll:
            poll()
        left = _FRAMES_A_TURN
        while left and cells[_HEAD] != cells[_TAIL]:
            take(slot)
            left -= 1
            if flags[_FLAGS_AT]:
                station._count_foreign()
            else:
                publish(slot, source)

    return receive


class CanStation(Station):
    name = "can"
    paces_links = True
    context: "Context | None" = None  # with one, stops that still wait outlive a restart

    def __init__(self, hub: "Hub", controller: "CanController", listen_only: bool = False) -> None:
        super().__init__(hub)
        self.controller = controller
        self._listen_only = listen_only
        self._slot = bytearray(SLOT_BYTES)
        self._foreign = self._unchecked_ticks = self._checked_head = self._checked_served = 0
        ring = controller.received
        parts = (
            None if ring.cells[BELL_ADDRESS] else controller.poll,
            ring.take,
            hub.publish,
            self._slot,
            self.source,
            ring.cells,
        )
        self._receive = _receiver(self, parts)
        self.poll: Hook | None = None

    def start(self) -> None:
        self.controller.start(None if self._listen_only else self.hub.commands)
        if not self._listen_only:
            self.hub.commands.on_stop = self.controller.transmit
        if self.controller.doorbell is None:
            self.poll = lambda: self._receive(0)
        else:
            self.hub.watch(self, self.controller.doorbell, self._receive)
            if sys.platform == "rp2":
                self.hub.take_arrivals = self._receive

    def close(self) -> None:
        self.hub.commands.on_stop = bool
        if sys.platform == "rp2":
            self.hub.take_arrivals = bool
        self.controller.close()
        if self.context and not self.hub.running and self.hub.commands.waiting():
            if keeper := kept_stops(self.context):
                keeper.store_all()

    def _count_foreign(self) -> None:
        self._foreign += 1

    def on_command(self) -> None:
        if self._listen_only:
            self.hub.commands.expire_all()
        else:
            self.controller.transmit()

    def tick(self, now_ms: int) -> None:
        controller, commands = self.controller, self.hub.commands
        head, served = controller.received.cells[_HEAD], commands.cells[SERVED]
        works = served != self._checked_served or (
            head != self._checked_head and not (controller.is_failing or controller.fault)
        )
        self._checked_head, self._checked_served = head, served
        if works and self._unchecked_ticks < _TICKS_UNCHECKED:
            self._unchecked_ticks += 1  # frames prove that the chip works, and a check is slow
            if commands.waiting():
                self.on_command()
            return
        self._unchecked_ticks = 0
        controller.tick(now_ms)
        self._receive(0)  # the check may have found frames

    def fault(self) -> str:
        return self.controller.fault

    def status(self) -> "dict[str, Any]":
        status = self.controller.status()
        status["lost"] = self.controller.received.lost()
        status["not_cs2"] = self._foreign
        return status


def create(context: "Context") -> CanStation:
    station = CanStation(context.hub, context.open("can"), context.settings["can.listen_only"])
    station.context = context
    return station
