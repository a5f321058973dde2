"""Cases in which the board saves, loads code or starts its radio, while frames and Stops come."""

import functools
from collections.abc import Callable
from statistics import median
from typing import TypeVar

from gleislink_tools.bench import traffic
from gleislink_tools.bench.case import Case, Result
from gleislink_tools.bench.memory import BusyBoard
from gleislink_tools.bench.rig import SECOND_US, Rig
from gleislink_tools.bench.sweep import on_copy
from gleislink_tools.emulator.flash import LONGEST_ERASE_US, LONGEST_PAGE_US, Write
from gleislink_tools.emulator.shipped import status
from gleislink_tools.models.can_bus import Frame
from gleislink_tools.sim.demo_roster import locomotive_list

_T = TypeVar("_T")

LOCOMOTIVES = 50
_BURST_FRAMES, _BURST_PERIOD_US = 4, 900_000
_FEEDING_US, _FED_AHEAD = 10_000, 60
_STOP_PERIOD_US = 7_300  # out of step with the hub's ticks
_LOADING_US = 2_500_000  # for the links that load after the radio
_PAGES_A_BLOCK = 16
_DRAIN_US = 300_000
_Z21_PORT, _Z21_SERIAL_NUMBER_REQUEST = 21105, b"\4\0\x10\0"


class Traffic:
    """Numbered frames from another node, for as long as it takes: in bursts, or back to back."""

    def __init__(self, rig: Rig, make: Callable[[int], Frame], is_full: bool) -> None:
        self.frames: list[Frame] = []
        self._rig, self._make, self._is_full = rig, make, is_full
        self._is_over = False
        self._carried_before = len(rig.can.wire.carried)
        self._feed()

    def _feed(self) -> None:
        if self._is_over:
            return
        wire = self._rig.can.wire
        carried = sum(not each.from_controller for each in wire.carried[self._carried_before :])
        self._carried_before = len(wire.carried)
        count = carried if self.frames else _FED_AHEAD
        for _ in range(count if self._is_full else _BURST_FRAMES):
            self.frames.append(self._make(len(self.frames)))
            self._rig.can.inject(self.frames[-1])
        self._rig.pico.after(_FEEDING_US if self._is_full else _BURST_PERIOD_US, self._feed)

    def end(self) -> None:
        self._is_over = True
        self._rig.pico.run(_DRAIN_US)

    def delivery(self, first: int = 0) -> traffic.Delivery:
        return self._rig.from_bus(self.frames[first:], self._rig.usb.received.records())


def _counted_losses(rig: Rig) -> int:
    ports = status(rig.pico)["ports"]
    return ports["can"]["lost"] + ports["usb"]["lost"]


def upload(board: BusyBoard) -> None:
    board.request("PUT /api/roster/lokomotive.cs2", locomotive_list(LOCOMOTIVES))


def change_a_setting(board: BusyBoard) -> None:
    board.request("POST /api/settings", b'{"web.host_name": "layout"}')


def open_phones(board: BusyBoard) -> None:
    board.connect_phones()
    board.network.send_udp(_Z21_SERIAL_NUMBER_REQUEST, _Z21_PORT, from_port=_Z21_PORT)
    board.pico.run_until(lambda: any(d.port == _Z21_PORT for d in board.network.datagrams))


def save_until_erase_is_next(board: BusyBoard) -> BusyBoard:
    """littlefs erases a block for a small file only when its folder's log is full."""

    def erases() -> bool:
        writes: list[Write] = []
        board.pico.flash.on_write = writes.append
        change_a_setting(board)
        return any(not write.data for write in writes)

    for _ in range(_PAGES_A_BLOCK):
        if on_copy(erases):
            break
        change_a_setting(board)
    return board


def frames_while(board: BusyBoard, save: Callable[[BusyBoard], None], is_full: bool) -> Result:
    erases = []
    board.pico.flash.on_write = lambda write: erases.append(not write.data)
    board.can.wire.on_frame = None
    board.usb.received.clear()
    started_us, others = board.pico.now_us, Traffic(board, traffic.contact_event, is_full)
    save(board)
    took_s = (board.pico.now_us - started_us) / SECOND_US
    others.end()
    found = others.delivery()
    text = f"{found} of {len(others.frames):,}, {_counted_losses(board)} counted"
    text += f"; {took_s:.1f} s, {sum(erases)} erases"
    return Result(text, found.is_whole and bool(erases))


def frames_while_phones_open(board: BusyBoard) -> Result:
    board.usb.received.clear()
    others = Traffic(board, traffic.contact_event, True)
    open_phones(board)
    others.end()
    found = others.delivery()
    text = f"{found} of {len(others.frames):,}, longest {max(found.delays_ms):.0f} ms"
    return Result(text, found.is_whole)


def refused_upload(board: BusyBoard) -> Result:
    """With the track on, a board as it is shipped must write nothing, and say why."""
    writes: list[Write] = []
    board.connect_pc()
    board.pico.run(_DRAIN_US)
    board.pico.flash.on_write = writes.append
    try:
        upload(board)
    except RuntimeError as error:
        is_told = "only while the track is off" in str(error)
        text = f"{len(writes)} writes, {'refused with the cause' if is_told else error}"
        return Result(text, is_told and not writes)
    return Result("it was saved", False)


def stop_delays_ms(board: BusyBoard, work: Callable[[BusyBoard], None]) -> list[float]:
    """From USB to the CAN controller. A Stop is sent soon after the one before has gone."""
    pico, delays_ms, sent_us = board.pico, [], [0.0]

    def send() -> None:
        sent_us[0] = pico.now_us
        board.usb.write(traffic.STOP.record())

    def on_request(frame: Frame) -> None:
        if frame == traffic.STOP and sent_us[0]:
            delays_ms.append((pico.now_us - sent_us[0]) / 1000)
            sent_us[0] = 0
            pico.after(_STOP_PERIOD_US, send)

    board.can.chip.on_request = on_request
    send()
    work(board)
    return delays_ms


def stops_while(board: BusyBoard, save: Callable[[BusyBoard], None]) -> Result:
    delays_ms = stop_delays_ms(board, save)
    text = (
        f"median {median(delays_ms):.1f} ms, longest of {len(delays_ms)} {max(delays_ms):.0f} ms"
    )
    return Result(text, max(delays_ms) <= 1.5)


def slowest_save(board: BusyBoard) -> Result:
    save_until_erase_is_next(board)
    board.pico.flash.erase_us, board.pico.flash.page_us = LONGEST_ERASE_US, LONGEST_PAGE_US
    return frames_while(board, change_a_setting, True)


def start_up(make: Callable[[int], Frame]) -> Result:
    """The bus is full from power-on. What counts is all from the first frame on USB."""
    rig = Rig()
    rig.can.wire.on_frame = None
    others = Traffic(rig, make, True)
    rig.pico.run_until(lambda: rig.network.leased, 30 * SECOND_US, 10_000)
    rig.pico.run(_LOADING_US)
    others.end()
    heard = {record for _, record in rig.usb.received.records()}
    first = next(number for number, frame in enumerate(others.frames) if frame.record() in heard)
    found, report = others.delivery(first), status(rig.pico)
    text = f"{found} of {len(others.frames) - first:,}, {_counted_losses(rig)} counted"
    return Result(text, found.is_whole and report["ready"])


@functools.cache
def _booted() -> BusyBoard:
    board = BusyBoard("gleisbox", LOCOMOTIVES)
    board.boot()
    board.request("GET /api/status")  # loading the web server is no part of saving
    return board


def on_board(use: Callable[[BusyBoard], _T]) -> Callable[[], _T]:
    def on_a_copy() -> _T:
        board = _booted()
        return on_copy(lambda: use(board))

    return on_a_copy


def as_shipped(use: Callable[[BusyBoard], _T]) -> Callable[[], _T]:
    def on_a_new_board() -> _T:
        board = BusyBoard("gleisbox", LOCOMOTIVES, saves_while_driving=False)
        board.boot()
        return use(board)

    return on_a_new_board


_UPLOAD = f"Uploading {LOCOMOTIVES} locomotives"
CASES = [
    Case(
        "save",
        f"{_UPLOAD} beside four frames every 0.9 s",
        "0 lost",
        on_board(lambda board: frames_while(board, upload, False)),
    ),
    Case(
        "save-full",
        "The same at 1,908 frames/s to USB",
        "0 lost",
        on_board(lambda board: frames_while(board, upload, True)),
    ),
    Case(
        "save-slow",
        "Saving a setting at 1,908 frames/s, with the flash's longest times",
        "0 lost",
        on_board(slowest_save),
    ),
    Case(
        "save-on",
        f"{_UPLOAD} while the track is on",
        "no Stop is held up, or else nothing is written",
        as_shipped(refused_upload),
    ),
    Case(
        "save-stop",
        "Stop during that upload, with `safety.save_while_driving=on`",
        "",
        on_board(lambda board: stops_while(board, upload)),
    ),
    Case(
        "phones-full",
        "1,908 frames/s to USB while the first WiThrottle, Z21 and page connect",
        "0 lost",
        as_shipped(frames_while_phones_open),
    ),
    Case(
        "phones-stop",
        "Stop while they connect",
        "",
        as_shipped(lambda board: stops_while(board, open_phones)),
    ),
    Case(
        "start-full",
        "1,908 frames/s to USB while the links load and the radio starts",
        "0 lost",
        lambda: start_up(traffic.contact_event),
    ),
]
