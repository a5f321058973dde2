"""The console of a C3, which has only one spare UART, and whose native USB can hold a write up.

MicroPython waits 200 ms for a program that has stopped reading, and then drops bytes. So this
fills both FIFOs itself. Addresses are from ESP-IDF's usb_serial_jtag_reg.h and uart_reg.h.
"""

import time

from micropython import RingIO

from gleislink.clock import ticks_diff, ticks_ms
from gleislink.cs2.record import SIZE
from gleislink.viper import const, micropython, ptr8, ptr32
from gleislink_firmware.hardware.usb_esp32 import room_bytes
from gleislink_firmware.hardware.usb_input_esp32 import BufferedConsole

TYPE_CHECKING = False
if TYPE_CHECKING:
    from gleislink_firmware.context import Context
    from gleislink_firmware.interfaces import UartInput

_UART0, _USB = 0x60000000, 0x60043000  # each begins with its FIFO
_UART_STATUS = const(7)  # registers, as indices of words
_USB_STATE = const(1)
_SEND_PACKET = const(1)
_PACKET_IS_FREE = const(2)
_PACKET_BYTES = const(4 * 13)  # whole records, wherever a program starts to read
_FIFO_BYTES = const(128)
_BURST_BYTES = const(300 * 13)  # a program may send its whole layout's state at once
_PATIENCE_MS = const(1000)
_NOBODY = const(-1)  # in place of a time: patience has run out
_BURST_GAP_US = const(300)


@micropython.viper
def _put(registers: ptr32, data: ptr8, at: int, count: int):  # type: ignore[no-untyped-def]
    while count:
        registers[0] = data[at]
        at += 1
        count -= 1


@micropython.viper
def _take(registers: ptr32, buffer: ptr8, most: int) -> int:
    count = 0
    while count < most and registers[_UART_STATUS] & 0x3FF:
        buffer[count] = registers[0] & 0xFF
        count += 1
    return count


@micropython.viper
def _usb_state(registers: ptr32, order: int) -> int:
    if order:
        registers[_USB_STATE] = order
    return registers[_USB_STATE]


class _PolledUart0:
    """Where UART1 is taken. The FIFO holds 2.5 ms, so this stays with a burst until it ends."""

    def __init__(self, size_bytes: int) -> None:
        self._ring = ring = RingIO(size_bytes)
        self._size_bytes = size_bytes
        self._chunk = bytearray(_FIFO_BYTES)
        self.readinto = ring.readinto

    def any(self) -> int:
        ring, chunk = self._ring, self._chunk
        while count := _take(_UART0, chunk, min(_FIFO_BYTES, self._size_bytes - ring.any())):
            ring.write(chunk, count)
            time.sleep_us(_BURST_GAP_US)  # type: ignore[attr-defined]
        return ring.any()

    def deinit(self) -> None:
        """UART0 stays as it is."""


class C3Console(BufferedConsole):
    """It writes to the port that a program last spoke on, and before that to both."""

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self._is_interface = context.board["app"] == "interface"
        self._is_polled = not self._is_interface or context.settings["station"] in ("mx1", "dimax")
        self._only_native = False
        self._stuck_ms: int | None = None  # since when nobody has taken the packet

    def open_line(self) -> "tuple[UartInput, int]":
        if self._is_polled:
            return _PolledUart0(_BURST_BYTES if self._is_interface else _FIFO_BYTES), _UART0
        return super().open_line()

    def is_readable(self) -> bool:
        return self._is_polled or BufferedConsole.is_readable(self)  # the hub must not sleep

    def readinto(self, buffer: bytearray, count: int) -> "int | None":
        filled = BufferedConsole.readinto(self, buffer, count)
        if filled:
            self._only_native, self._stuck_ms = not self.last_from_uart, None
        return filled

    def write(self, data: "bytes | bytearray", offset: int, count: int) -> "int | None":
        to_native = not self.last_from_uart and _usb_state(_USB, 0) & _PACKET_IS_FREE
        if to_native:
            self._stuck_ms = None
        elif not self.last_from_uart and self._stuck_ms != _NOBODY:
            if self._stuck_ms is None:
                self._stuck_ms = ticks_ms()
            if ticks_diff(ticks_ms(), self._stuck_ms) < _PATIENCE_MS:
                return None
            self._only_native, self._stuck_ms = False, _NOBODY
        room = _PACKET_BYTES if self._only_native else room_bytes() // SIZE * SIZE
        count = min(count, room, _PACKET_BYTES if to_native else room)
        if count <= 0:
            return None
        if not self._only_native:
            _put(_UART0, data, offset, count)
        if to_native:
            _put(_USB, data, offset, count)
            _usb_state(_USB, _SEND_PACKET)
        return count
