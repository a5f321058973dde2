"""Turns a board's status into what is wrong and what to do about it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from gleislink.faults import FAULTS, OTHER_BLINKS
from gleislink_tools.boards import board_names, load_board
from gleislink_tools.building.stock_image import pinned_version
from gleislink_tools.remote.board_status import Status


class Finding(NamedTuple):
    what: str
    remedy: str
    blinks: int = 0


_FAULTS = {
    "no_chip": (
        "The CAN controller does not answer.",
        "Check the MCP2515's power and its SCK, MOSI, MISO and CS wires, and the board's name.",
    ),
    "bit_rate": (
        "There is traffic on the CAN bus, but only errors arrive: the crystal setting is wrong.",
        "Read the number on the crystal, then e.g. `gleislink config can.crystal_mhz=8`.",
    ),
    "alone": (
        "Nobody else is on the CAN bus.",
        "Power the Gleisbox, and check CAN-H (pin 4), CAN-L (pin 8) and ground (pin 2).",
    ),
    "bus_off": (
        "The CAN bus is shorted or badly disturbed.",
        "Check for swapped or touching CAN wires, the terminator, and `can.crystal_mhz`.",
    ),
    "line_stuck": (
        "A line of the 6021 bus is held low.",
        "Press GO on a 6020. Otherwise check the level shifter and for a mirrored connector.",
    ),
    "no_cts": (
        "The station never asserts CTS.",
        "Check the CTS wire and the RS-232 level shifter, or set `uart.flow_control=off`.",
    ),
    "wifi_password": (
        "The Wi-Fi network refuses the password.",
        "Set it again: `gleislink config wifi.password=…`.",
    ),
    "wifi_not_found": (
        "The Wi-Fi network is not to be found.",
        "Check `wifi.ssid`. It must be on 2.4 GHz; channels 12 and 13 need `wifi.country`."
        " Some routers meet a wrong `wifi.password` with the same silence.",
    ),
}
_SILENT_STATION = {
    "gleisbox": "Something is on the CAN bus, but no track processor: check the Gleisbox's power.",
    "m6021": "Check that the central unit is on, and SDA, SCL and the level shifter.",
    "mx1": "Check that TX and RX are crossed, and that `mx1.baud` is the station's rate.",
    "dimax": "Check that TX and RX are crossed. A DiMAX may also ignore a manufacturer ID that it"
    " does not know: set `dimax.manufacturer_id` to one that Massoth has issued.",
}
# An empty bus is silent too, so the more basic fault is the only one worth naming.
_EXPLAINS_SILENCE = {"no_chip", "bit_rate", "alone", "bus_off", "line_stuck", "no_cts"}
_WITHOUT_SHORTCUT = {
    "code": "code fills the memory, so phones and the web page may be refused",
    "usb": "USB is slow",
    "tcp": "a network program that hangs can hold up the board",
    "can": "CAN frames are passed on later",
    "tasks": "every frame takes longer",
    "flash": "saving needs the track off and a pause on the bus",
    "update": "an update over Wi-Fi has less room",
}
_JOY_IT = "pico_w_joyit"
_LOSSES = ("lost", "overflows", "overruns")


def words_for(fault: str) -> str:
    """What is wrong, and the remedy."""
    return " ".join(_FAULTS[fault])


def _no_chip(status: Status) -> tuple[str, str]:
    problems = " ".join(port.get("problem", "") for port in status["ports"].values())
    jumpers = " A Joy-IT board needs wires for CS and INT." * (status.get("board") == _JOY_IT)
    if found := re.search(r"its INT .* is on GPIO (\d+)", problems):
        return (
            f"The CAN controller's INT wire is on GPIO {found[1]}, not on can.int.",
            f"Move the wire, or run `gleislink config can.int={found[1]}`.",
        )
    if "its INT" in problems:
        what = "The CAN controller answers, but its INT wire was found on no pin."
        return what, "Connect INT as in docs/boards.md." + jumpers
    what, remedy = _FAULTS["no_chip"]
    return what, remedy + jumpers


def _fallbacks(status: Status) -> Iterator[Finding]:
    shortcuts = status.get("shortcuts", {})
    cost = "The board is slower, may lose frames on a busy bus, and has less memory."
    reflash = "`gleislink flash` over USB installs the right MicroPython."
    if shortcuts.get("off") == "setting":
        remedy = "Once the fault is found, run `gleislink config shortcuts=on`."
        yield Finding(f"The setting `shortcuts` is off. {cost}", remedy)
    elif shortcuts.get("off"):
        yield Finding(f"With this MicroPython all shortcuts are off. {cost}", reflash)
    for part in shortcuts.get("parts", ()):
        effect = _WITHOUT_SHORTCUT.get(part, part)
        yield Finding(f"A shortcut does not fit this MicroPython: {effect}.", reflash)


def diagnose(status: Status) -> Iterator[Finding]:
    ports = status["ports"]
    faults = {port.get("fault") for port in ports.values()}
    missing = status.get("missing", {})
    for module, cause in sorted(missing.items()):
        remedy = "Correct the settings with `gleislink config`, or run `gleislink flash` again."
        yield Finding(f"{module} did not start: {cause}", remedy, OTHER_BLINKS)
    if faults & _EXPLAINS_SILENCE or f"stations.{status['station']}" in missing:
        faults.discard("silent_station")
    for fault, blinks in FAULTS:
        if fault in faults and fault == "silent_station":
            yield Finding("The station is silent.", _SILENT_STATION[status["station"]], blinks)
        elif fault in faults and fault == "no_chip":
            yield Finding(*_no_chip(status), blinks)
        elif fault in faults:
            yield Finding(*_FAULTS[fault], blinks)
    for name, port in sorted(ports.items()):
        if "problem" in port and port.get("fault") not in _FAULTS:
            yield Finding(f"{name} is down: {port['problem']}", "The board retries every second.")
        if lost := sum(port.get(counter, 0) for counter in _LOSSES):
            yield Finding(
                f"{name} has lost {lost} frames since the board started.",
                "On a link, a program did not read them; on a bus, the board was too busy.",
            )
    if dropped := status["commands"]["dropped"]:
        yield Finding(
            f"{dropped} commands found the queue full.",
            "A program sends faster than the station can follow; slow it down.",
        )
    if "micropython" in status and status["board"] in board_names():
        pinned = pinned_version(load_board(status["board"]))
        if status["micropython"] != pinned:
            yield Finding(
                f"MicroPython {status['micropython']} is untested, and may lose frames.",
                f"`gleislink flash` over USB installs {pinned}, and keeps settings and lists.",
            )
    yield from _fallbacks(status)
    if "first_start" in ports:
        yield Finding(
            "The board has not been set up, and does nothing until it has a password.",
            f"Join its Wi-Fi network {status['name']} and open http://192.168.4.1/,"
            " or run `gleislink config password=…`.",
        )
    for problem in status["settings_problems"]:
        yield Finding(f"Settings: {problem}", "Correct it with `gleislink config`.")
