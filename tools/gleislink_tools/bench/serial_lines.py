"""Cases about the MX1's and the DiMAX's serial lines, each at its highest rate."""

import itertools
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from gleislink.cs2 import record
from gleislink_tools.bench.case import Case, Result
from gleislink_tools.bench.rig import SECOND_US, program
from gleislink_tools.bench.sweep import sweep
from gleislink_tools.emulator.pico import Pico
from gleislink_tools.emulator.shipped import JOINED, shipped_files, status
from gleislink_tools.emulator.wiring import SerialLine
from gleislink_tools.models import dimax, mx1

_BAUD = {"mx1": 38_400, "dimax": 57_600}
_TITLES = {"mx1": "MX1", "dimax": "DiMAX"}
_MODELS = {"mx1": mx1.Mx1, "dimax": dimax.Dimax}
_FRAMES = 200
_MAX_LOAD = 0.6
_SWEPT_US = 1_600_000  # the board looks for faults every 1.5 s
_LOCO = record.DCC_LOCO + 3
_CLIENT_HASH = 0x4711
_MODEL_STEP_US = 10_000
_TIMED_EVENTS = 40
_EVENT_GAP_US = 40_000


def _handheld_frames(station: str) -> list[bytes]:
    """A handheld's knob, being turned."""
    if station == "mx1":
        states = (
            bytes([n, 0, 255, 0x80, 5, n % 126 + 1, 0x0C, 0, 0, 0, 1]) for n in range(_FRAMES)
        )
        return list(map(mx1.framed, states))
    return [dimax.checked(0x61, bytes([0, 5, 0x84 + n % 28])) for n in range(_FRAMES)]


def _handheld_traffic(station: str) -> bytes:
    """Faster than any hand could."""
    return b"".join(_handheld_frames(station))


def _wire_time_us(station: str, stream: bytes) -> float:
    return len(stream) * 10 * SECOND_US / _BAUD[station]


def parser_load(station: str) -> Result:
    stream = _handheld_traffic(station)
    start = "from gleislink_firmware.hardware.clock_rp2 import set_fast\nset_fast(True)\n"
    start += f"from gleislink.{station}.framing import Framer\nmeasure(Framer())\n"
    main = program("time_framer") + start.encode()
    pico = Pico({**shipped_files(), "main.py": main, "stream": stream})
    pico.run_until(lambda: b"done" in pico.usb.received.data, 10 * SECOND_US)
    frames, time_us = map(int, re.findall(r"=(\d+)", pico.usb.received.data.decode()))
    if frames != _FRAMES:
        raise RuntimeError(f"the parser found {frames} of {_FRAMES} frames")
    load = time_us / _wire_time_us(station, stream)
    return Result(f"{load:.1%}".replace("%", " %"), load < 0.1)


class _Board:
    """The firmware with its default links, and the station's model on its UART."""

    def __init__(self, station: str) -> None:
        settings = {"station": station, "mx1.baud": _BAUD["mx1"], "uart.flow_control": False}
        self.pico = pico = Pico(
            {**shipped_files({**JOINED, **settings}), "boot.py": program("probe")}
        )
        self.line = SerialLine(pico, 0)
        self.model: Any = _MODELS[station](self.line.write)
        self.line.on_byte = lambda byte: self.model.receive(bytes([byte]))
        self._advance_model()
        pico.run_until(lambda: pico.network.leased, 20 * SECOND_US)
        pico.run_until(lambda: status(pico)["ready"], 30 * SECOND_US, step_us=500_000)
        if station == "mx1":
            pico.run_until(lambda: ("loco", 127) in self.model.watched, 30 * SECOND_US)
        self.drive(0)
        pico.run_until(lambda: _LOCO in self.model.locomotives)
        pico.run(1.25 * SECOND_US)  # after modules have loaded, collections come early for a while

    def _advance_model(self) -> None:
        self.model.advance(int(self.pico.now_us / 1000))
        self.pico.after(_MODEL_STEP_US, self._advance_model)

    def drive(self, speed: int) -> None:
        data = _LOCO.to_bytes(4) + speed.to_bytes(2)
        self.pico.usb.write(record.make(record.SPEED, _CLIENT_HASH, data))


def command_delay(station: str) -> Result:
    """From USB to the first start bit."""
    board = _Board(station)
    pico, received = board.pico, board.line.received
    pattern = rb"\x01\x01.{1,2}\x10\x30\x03" if station == "mx1" else rb"\x61.\x00\x03"
    speeds = itertools.cycle((100, 500))

    def command_start() -> int | None:
        found = re.search(pattern, received.data, re.DOTALL)
        return found and found.start()

    def delay_us() -> float:
        received.clear()
        sent_us = pico.now_us
        board.drive(next(speeds))
        pico.run_until(lambda: command_start() is not None, SECOND_US)
        return received.time_us(command_start() or 0) - board.line.byte_us - sent_us

    delays = sweep(pico, delay_us, _SWEPT_US)
    return Result(str(delays), delays.longest_ms <= 3)


def firmware_load(station: str) -> Result:
    board = _Board(station)
    pico, stream = board.pico, _handheld_traffic(station)
    pico.usb.received.clear()
    started_us, busy_us = pico.now_us, pico.busy_us
    board.line.write(stream)
    pico.run(_wire_time_us(station, stream))
    load = (pico.busy_us - busy_us) / (pico.now_us - started_us)
    pico.run(SECOND_US / 2)
    reported = sum(  # a speed of zero is the model's, read back
        record.kind(received) == record.SPEED | record.RESPONSE and any(received[9:11])
        for _, received in pico.usb.received.records(record.SIZE)
    )
    text = f"{load * 100:.0f} %; {reported} of {_FRAMES} changes reached USB"
    return Result(text, load <= _MAX_LOAD and reported == _FRAMES)


def processor_time(station: str) -> Result:
    """Beyond that of an idle board, from the first byte in to the last byte out."""
    board, frames = _Board(station), _handheld_frames(station)

    def busy_ms(act: Callable[[int], None]) -> float:
        before_us = board.pico.busy_us
        for number in range(_TIMED_EVENTS):
            act(number)
            board.pico.run(_EVENT_GAP_US)
        return (board.pico.busy_us - before_us) / _TIMED_EVENTS / 1000

    idle_ms = busy_ms(lambda number: None)
    change_ms = busy_ms(lambda number: board.line.write(frames[number])) - idle_ms
    command_ms = busy_ms(lambda number: board.drive(100 + number % 2 * 400)) - idle_ms
    return Result(f"{change_ms:.1f} ms a handheld's change, {command_ms:.1f} ms a command", True)


CASES = [
    Case(f"{station}_{name}", title.format(_TITLES[station]), target, partial(measure, station))
    for name, title, target, measure in (
        ("parser", "The {} parser's load at full line rate", "< 10 %", parser_load),
        ("delay", "A CS2 command to its first byte on the {} line", "≤ 3 ms", command_delay),
        ("load", "The whole firmware's load with the {} line full", "≤ 60 %", firmware_load),
        ("time", "Processor time with the {}", "", processor_time),
    )
    for station in _BAUD
]
