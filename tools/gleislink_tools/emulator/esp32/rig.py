"""A build on an emulated ESP32, with the model of its station, a PC on USB and a Wi-Fi network."""

import contextlib
import json
from typing import Any, NamedTuple

from gleislink import management
from gleislink_tools.boards import load_board
from gleislink_tools.building.file_system import Files, build_files, settings_for
from gleislink_tools.emulator.esp32.chip import JOINED, Esp32, image_of
from gleislink_tools.emulator.esp32.wiring import BusCable, Knob, Memory, Transceiver
from gleislink_tools.emulator.network import TcpClient
from gleislink_tools.models.dimax import Dimax
from gleislink_tools.models.gleisbox import Gleisbox
from gleislink_tools.models.m6021_bus import Bus
from gleislink_tools.models.m6021_central import ControlUnit
from gleislink_tools.models.mx1 import Mx1
from gleislink_tools.models.oled import Oled

BOARDS = {"esp32": "esp32", "esp32c3": "esp32_c3"}  # by chip
CS2_PORT = 15731
SECOND_US = 1_000_000

_LENGTH_BYTES = 2
_MODEL_STEP_US = 10_000
_MAILBOX = 0x6002D000  # the registers of an I2S unit, which nothing here uses
# Becomes boot.py. gc.mem_free() includes ESP-IDF's largest block, which Python could still take.
_PROBE = b"""
import esp32, gc, machine, time
def _probe(timer):
    if machine.mem32[%(at)d] > 1:
        time.sleep_ms(machine.mem32[%(at)d])
        machine.mem32[%(at)d] = 0
    elif machine.mem32[%(at)d]:
        gc.collect()
        free, heaps = gc.mem_free(), esp32.idf_heap_info(esp32.HEAP_DATA)
        machine.mem32[%(at)d + 4] = gc.mem_alloc()
        machine.mem32[%(at)d + 8] = free - max(heap[2] for heap in heaps)
        machine.mem32[%(at)d + 12] = sum(heap[1] for heap in heaps)
        machine.mem32[%(at)d + 16] = sum(heap[3] for heap in heaps)
        machine.mem32[%(at)d] = 0
machine.Timer(1, period=100, callback=_probe)
""" % {b"at": _MAILBOX}


class Heaps(NamedTuple):
    """Python's figures are those after a collection."""

    python_used_bytes: int
    python_free_bytes: int
    idf_free_bytes: int
    idf_lowest_bytes: int  # since power-on

    @property
    def python_bytes(self) -> int:
        return self.python_used_bytes + self.python_free_bytes

    def __str__(self) -> str:
        return (
            f"Python {self.python_used_bytes / 1000:.1f} of {self.python_bytes / 1000:.0f} kB;"
            f" ESP-IDF {self.idf_free_bytes / 1000:.1f} kB free,"
            f" at least {self.idf_lowest_bytes / 1000:.1f}"
        )


class Rig(Esp32):
    """`model` is the station; `can`, `cable` or `line` leads to it. A handheld has no station.

    `image` replaces the build; give the settings that it was made with.
    """

    def __init__(
        self,
        board_name: str,
        app: str = "interface",
        settings: dict[str, Any] | None = None,
        extra_files: Files | None = None,
        image: bytes | None = None,
        instruction_ns: int = 8,
        psram_mb: int = 0,
    ) -> None:
        board = load_board(board_name)
        wants_wifi = (settings or {}).get("wifi.mode") != "off"
        self.settings = settings_for(board, (JOINED if wants_wifi else {}) | (settings or {}))
        if image is None:
            files = build_files(board, app, self.settings)
            image = image_of(board, {**files, "boot.py": _PROBE, **(extra_files or {})})
        super().__init__(board.chip, image, instruction_ns, psram_mb)
        self._mailbox = Memory(self, _MAILBOX, 4 * (1 + len(Heaps._fields)))
        self.model: Any = None
        self._has_psram = psram_mb > 0
        if app == "throttle":
            self.knob, self.display = Knob(self), Oled(self.settings["display.chip"])
            self.i2c_devices[self.settings["display.address"]] = self.display.write
        else:
            self._attach_station(self.settings["station"])

    def _attach_station(self, station: str) -> None:
        settings = self.settings
        if station == "gleisbox":
            self.can = Transceiver(self, settings["can.tx"], settings["can.rx"])
            self.model = Gleisbox(self.can.inject)
            self.can.wire.on_frame = self.model.receive
        elif station == "m6021":
            self.cable = BusCable(self, Bus(), settings)
            self.model = ControlUnit(self.cable.bus)
        else:
            self.line = self.lines[settings["uart.id"]]
            self.model = (Mx1 if station == "mx1" else Dimax)(self.line.write)
            self.line.on_byte = lambda byte: self.model.receive(bytes([byte]))
            self.pins.drive(settings["uart.cts"], False)
            self._advance_model()

    def _advance_model(self) -> None:
        self.model.advance(int(self.now_us / 1000))
        self.after(_MODEL_STEP_US, self._advance_model)

    def status(self, timeout_us: float = 5 * SECOND_US) -> dict[str, Any]:
        """What `gleislink status` would read over USB."""
        data = self.usb.received.data
        start = len(data)

        def body() -> bytes | None:
            _, mark, rest = bytes(data[start:]).partition(management.MARK)
            end = _LENGTH_BYTES + int.from_bytes(rest[:_LENGTH_BYTES])
            return rest[_LENGTH_BYTES:end] if mark and len(rest) >= end else None

        self.usb.write(management.MARK + bytes([management.STATUS]))
        self.run_until(body, timeout_us, step_us=5000)
        return json.loads(body() or b"")

    def boot(self) -> dict[str, Any]:
        """Until every part has started and Wi-Fi, if it is on, has joined. Returns the status."""
        deadline_us, starts = self.now_us + 12 * SECOND_US, self.starts()
        if self.settings["wifi.mode"] != "off":  # a report needs heap that joining needs too
            self.network.leased = False
            with contextlib.suppress(TimeoutError):
                self.run_until(lambda: self.network.leased, 7 * SECOND_US, 50_000)
        patience_us = 3 * SECOND_US if self._has_psram else SECOND_US / 2  # there one takes 0.6 s
        while True:
            self.run(patience_us / 5)
            try:
                report = self.status(patience_us)
            except TimeoutError:
                if self.now_us > deadline_us or self.starts() > starts + 1:
                    raise
                continue
            if report.get("ready") and report["ports"].get("wifi", {}).get("joined", True):
                return report
            if self.now_us > deadline_us or self.starts() > starts + 1:
                raise TimeoutError(f"the board does not get ready: {report}")

    def starts(self) -> int:
        """How often the boot ROM has spoken since UART0's recording was cleared."""
        return self.lines[0].received.data.count(b"rst:0x")

    def heaps(self) -> Heaps:
        words = self._mailbox.words
        words[0] = 1
        self.run_until(lambda: not words[0], step_us=10_000)
        return Heaps(*(words[4 * (1 + index)] for index in range(len(Heaps._fields))))

    def stall(self, duration_ms: int) -> None:
        """Hold the firmware up once, starting within 100 ms, as a write to flash would."""
        self._mailbox.words[0] = duration_ms

    def tcp_client(self, host: int = 10, port: int = CS2_PORT) -> TcpClient:
        client = self.network.connect(port, host)
        self.run_until(lambda: client.connected)
        self.run(100_000)
        return client
