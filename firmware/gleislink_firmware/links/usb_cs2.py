"""USB as a CC-Schnitte: raw 13-byte records both ways."""

import sys

from gleislink.cs2.record import SIZE
from gleislink.viper import const, micropython
from gleislink_firmware.compat import POLLIN, POLLOUT, bind_methods
from gleislink_firmware.links.record_stream import RecordStream
from gleislink_firmware.links.usb import UsbPort

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from gleislink_firmware.context import Context

_CATCH_UP_READS = const(40)  # twice the UART's buffer
_PAUSE_TICKS = const(4)  # ticks, not time: a stall of our own is no pause on the line


def _flusher(at_once: "Any", with_care: "Any") -> "Callable[[], None]":
    @micropython.viper
    def flush():  # type: ignore[no-untyped-def]
        write = at_once[0]
        if write and not write():
            with_care()

    return flush


class UsbCs2Link(UsbPort):
    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self.records = RecordStream(context.hub, self, True)
        self._quiet_ticks = 0
        self._full = False
        self._connected = False
        bind_methods(self, "readinto _take_requests _look_for_program")
        # Deals with a flush, or returns False. It writes while a program is there and has room.
        self._at_once: list[Callable[[], bool] | None] = [bool]
        self.flush = _flusher(self._at_once, self._flush_with_care)

    def start(self) -> None:
        UsbPort.start(self)
        self._full, self._at_once[0] = False, bool
        self.on_reply_changed()

    def on_reply_changed(self) -> None:
        self.records.write_with(self.write if self._reply else self.console.write)

    def on_readable(self, events: int) -> None:
        if events != POLLOUT:
            if self.records.read():
                self._quiet_ticks = 0
                if not self._connected:
                    self._at_once[0] = bool
            if sys.platform != "rp2":
                # A UART cannot hold its sender back. Better that the queue drops commands, as it
                # keeps stops, than that the line drops bytes.
                reads = 0
                while reads < _CATCH_UP_READS and getattr(self.console, "is_crowded", False):
                    self.records.read(True)
                    self._quiet_ticks, reads = 0, reads + 1
        if events & POLLOUT:
            self._write()

    def on_suspect_bytes(self, buffer: bytearray, count: int) -> None:
        if count:
            self._quiet_ticks = 0
            self.records.salvage_stops(buffer, count)

    def _flush_with_care(self) -> None:
        if not self._connected:
            self._look_for_program()
        if not self._connected:
            self._at_once[0] = None  # until the next tick: looking is slow, and the journal waits
        elif not self._full:
            self._write()

    def _look_for_program(self) -> None:
        was_connected, self._connected = self._connected, self.console.connected()
        if not self._connected:
            self._at_once[0] = bool
            self.records.skip_all()  # a program that connects must not be told old news
        elif not (was_connected or self._full):
            self._write()

    def _write(self) -> None:
        was_full, self._full = self._full, not self.records.flush()
        self._at_once[0] = self.records.flush if self._connected and not self._full else bool
        if self._full != was_full:
            self.hub.set_events(self.console.pollable, POLLIN | POLLOUT * self._full)

    def tick(self, now_ms: int) -> None:
        if self._reply or self._hung_up or self._deaf_ticks or self._leave_ticks:
            UsbPort.tick(self, now_ms)
        if self._quiet_ticks < _PAUSE_TICKS:
            self._quiet_ticks += 1
            if self._quiet_ticks == _PAUSE_TICKS and (
                self.records.read() or not self.records.pause()
            ):
                self._quiet_ticks = 0
        self._look_for_program()
        if self._full:
            self._write()

    def status(self) -> "dict[str, Any]":
        status = self.records.status()
        status["overruns"] = self._overruns
        if self._overruns:  # what could not be trusted; the bytes that never came are on top
            status["lost"] += status["skipped_bytes"] // SIZE
        return status


def create(context: "Context") -> UsbCs2Link:
    return UsbCs2Link(context)
