"""Watches for new mfx locomotives, while no other controller is there to register them.

The work itself is in mfx_registration.py, which is on the heap only while there is some.
"""

import asyncio

from gleislink.cs2 import record
from gleislink.heap import note_shortage, require_room
from gleislink.viper import const
from gleislink_firmware import storage
from gleislink_firmware.compat import sleep_ms
from gleislink_firmware.hub.layout import POWER_HALTED, POWER_ON
from gleislink_firmware.hub.port import Port
from gleislink_firmware.loading import load, unload

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.context import Context
    from gleislink_firmware.services.mfx_registration import Registrar

TABLE_NAME = "/mfx.json"
_UID_BITS = const(32)
_MAIN_TRACK_RANGES = const(64)
_GRACE_HOUSEKEEPS = const(3)  # for another controller to bind it first; an MS2 takes 16 ms
_SET_COUNTER = b"\0\0\0\0\x09"
_COUNTER_STEP = const(257)  # keeps clear of an MS2's counter, which counts from 1
_REGISTRATION = "gleislink_firmware.services.mfx_registration"
_REGISTRATION_BYTES = const(5000)
_RETRY_MS = const(5000)


class MfxWatcher(Port):
    name = "mfx"

    def __init__(self, context: "Context") -> None:
        super().__init__(context.hub)
        self._context = context
        self.identity = context.port("identity")
        self._waker = context.port("waker")
        self._roster = context.roster()
        self.counter = 0
        self.has_table = storage.exists(context.folder + TABLE_NAME)
        self.counter_due = True
        self.found = bytearray(4)  # the UID of the decoder that waits
        self.is_waiting = False
        self.registered = 0
        self._grace = self._starts = 0
        self._checked_changes = -1
        self._work = asyncio.Event()
        self._registrar: Registrar | None = None

    def start(self) -> None:
        self.hub.listen(self, (record.DISCOVERY | record.RESPONSE,))

    def on_record(self, received: bytearray) -> None:
        if received[record.LENGTH_AT] == 5 and received[9] % _MAIN_TRACK_RANGES == _UID_BITS:
            for at in range(4):
                self.found[at] = received[record.DATA_AT + at]
            self._grace = self._grace or _GRACE_HOUSEKEEPS

    def housekeep(self, now_ms: int) -> None:
        if self.identity.controller:
            self._grace, self.is_waiting, self.counter_due = 0, False, True
        if self._starts != self._waker.starts:
            self._starts, self.counter_due = self._waker.starts, True
        if self._grace:
            self._grace -= 1
            self.is_waiting = not self._grace
        if self._registrar and not self.is_waiting and self._context.must_not_write():
            return  # only storing is left
        if self.is_waiting or (self.has_table and self._checked_changes != self._roster.changes):
            self._work.set()
        elif self.counter_due and self._waker.awake and not self.identity.controller:
            self._send_counter()

    def _send_counter(self) -> None:
        """A new counter makes every decoder give up its address, so not while trains run."""
        power = self.hub.layout.power()
        if power != POWER_ON and power != POWER_HALTED:
            counter = self.counter + self._context.settings["roster.mfx_generation"]
            counter = counter * _COUNTER_STEP & 0xFFFF
            data = _SET_COUNTER + counter.to_bytes(2, "big")
            self.counter_due = not self.publish(
                record.make(record.SYSTEM, self._context.hash, data)
            )

    async def run(self) -> None:
        while True:
            await self._work.wait()
            changes = self._roster.changes
            self._work.clear()
            try:
                if not self._registrar:
                    require_room(_REGISTRATION_BYTES)
                    self._registrar = load(_REGISTRATION).Registrar(self._context, self)
                if await self._registrar.work():
                    self._checked_changes, self._registrar = changes, None
                    unload(_REGISTRATION)
            except MemoryError:
                if not (self._registrar and self._registrar.has_news()):
                    self._registrar = None
                    unload(_REGISTRATION)
                note_shortage(self.hub.log, self.name, "put off registering")
                await sleep_ms(_RETRY_MS)
                self._work.set()

    def close(self) -> None:
        if self._registrar and not self.hub.running:
            self._registrar.store_at_once()

    def status(self) -> "dict[str, Any]":
        return {"registered": self.registered, "unsaved": len(self._roster.unsaved)}


def create(context: "Context") -> MfxWatcher:
    return MfxWatcher(context)
