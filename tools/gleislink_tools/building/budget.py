"""What a build needs, and what its board has. docs/developers/memory.md has the sources."""

from collections.abc import Iterable
from typing import NamedTuple

from gleislink.errors import GleislinkError
from gleislink_firmware.boot import CLASSIC_HEAP_BYTES, HEAP_BYTES
from gleislink_tools.boards import Board
from gleislink_tools.building.image import free_flash_bytes
from gleislink_tools.building.linking.linker import Linked, Piece
from gleislink_tools.building.linking.stock_names import stock_names
from gleislink_tools.building.modules import FIRMWARE
from gleislink_tools.building.mpy_file import Outline, Part


class Room(NamedTuple):
    """What stock MicroPython has on a chip without PSRAM, once its heap has grown by one step."""

    heap_bytes: int  # Python's; its next step would take all that ESP-IDF has in one piece
    system_bytes: int  # free in ESP-IDF's, before Wi-Fi starts
    code_only_bytes: int  # native code goes here first, and then into ESP-IDF's heap


ROOM = {
    "esp32": Room(CLASSIC_HEAP_BYTES, 76_000, 10_800),
    "esp32c3": Room(HEAP_BYTES, 86_000, 0),
    "esp32s3": Room(HEAP_BYTES, 109_000, 0),
}
# What an interface's heap has beyond that step, so that both heaps keep their share.
_MORE_HEAP_BYTES = {
    "esp32": {"gleisbox": -1000, "m6021": 11_000},
    "esp32c3": {"gleisbox": -3000, "dimax": 1000},
}
WIFI_BYTES = 49_500  # of ESP-IDF's heap: joined, with its sockets in use, at the lowest
UART_BYTES = 5000  # of the same, for a driver and its buffers
PSRAM_BYTES = 2_000_000  # the smallest that modules come with
MIN_FREE_FLASH_BYTES = 32_768  # for the settings, a short roster and an update

_UNIT_BYTES = 16  # of the heap
_WORD_BYTES = 4
_ENTRY_BYTES = 9  # in a module's or class's table, which has some spare ones
_PIECE_BYTES = 96  # the module, its table, and its own two entries
_CLASS_BYTES = 112
_POOL_ENTRY_BYTES = 7
_FIRST_POOL = 20  # names; each further pool holds twice as many
# Rings, tables, ports and asyncio: what was measured, less the rest of the estimate.
_OBJECTS_BYTES = {"interface": 44_500, "sniffer": 52_500, "throttle": 48_100}
_APP_OF = {f"{FIRMWARE}.sniffer.recorder": "sniffer", f"{FIRMWARE}.throttle.link": "throttle"}
# What an interface has on top: longer rings and tables, and on a C3 the buffer for UART0.
_MORE_OBJECTS_BYTES = {
    "esp32": {"gleisbox": 3000},
    "esp32c3": {"gleisbox": 9000, "mx1": 2800, "dimax": 3800},
    "esp32s3": {"gleisbox": 10_500, "m6021": 2500, "mx1": 2500, "dimax": 2500},
}


class Need(NamedTuple):
    heap_bytes: int
    native_bytes: int


def _in_units(size_bytes: int) -> int:
    return -(-size_bytes // _UNIT_BYTES) * _UNIT_BYTES


def _constant_bytes(part: Part) -> int:
    if part.kind == "text":
        return _WORD_BYTES + _UNIT_BYTES + _in_units(part.size_bytes)
    return _WORD_BYTES + _UNIT_BYTES * (part.kind == "tuple")


def code_need(piece: Piece) -> Need:
    """Without its names. A module's and a class's own statements run once, and are then freed."""
    outline = Outline(piece.mpy)
    heap_bytes = _PIECE_BYTES + _in_units(2 * outline.name_count)
    heap_bytes += _ENTRY_BYTES * piece.global_count
    heap_bytes += sum(map(_constant_bytes, outline.constants.descendants()))
    native_bytes = 0
    for part in outline.code.descendants():
        if len(part.inner) > 1 and part in outline.code.inner:  # few functions have several
            heap_bytes += _CLASS_BYTES + _ENTRY_BYTES * len(part.inner)
        elif part.kind == "bytecode":
            heap_bytes += _UNIT_BYTES + _in_units(part.size_bytes)
        else:
            heap_bytes += _UNIT_BYTES
            native_bytes += part.size_bytes + _UNIT_BYTES
    return Need(heap_bytes, native_bytes)


def pieces_of(linked: Linked, entries: Iterable[str]) -> list[Piece]:
    return [p for p in linked.pieces if not p.entries or not p.entries.isdisjoint(entries)]


def names_bytes(pieces: Iterable[Piece]) -> int:
    found = set().union(*(Outline(piece.mpy).names for piece in pieces))
    names = {name.decode() for name in found} - stock_names()
    places = _FIRST_POOL
    while places < len(names):
        places += places + _FIRST_POOL
    return _POOL_ENTRY_BYTES * places + sum(len(name) + 1 for name in names)


def more_heap_bytes(chip: str, app: str, station: str) -> int:
    """What the start moves from ESP-IDF's heap to Python's; the other way if it is negative."""
    return _MORE_HEAP_BYTES.get(chip, {}).get(station, 0) if app == "interface" else 0


def uart_count(chip: str, app: str, station: str) -> int:
    """An interface reads USB through one, unless it is a C3's only one and the station has it."""
    is_serial = station in ("mx1", "dimax")
    if app == "interface":
        return 1 + (is_serial and chip != "esp32c3")
    return (1 if chip == "esp32c3" else 2) * (is_serial and app == "sniffer")


def need_of(linked: Linked, entries: Iterable[str], chip: str = "esp32") -> Need:
    """An estimate for a running app with these modules loaded."""
    entries = set(entries)
    pieces = pieces_of(linked, entries)
    (app,) = {_APP_OF[entry] for entry in entries & set(_APP_OF)} or {"interface"}
    objects_bytes = _OBJECTS_BYTES[app] + sum(
        more_bytes
        for station, more_bytes in _MORE_OBJECTS_BYTES[chip].items()
        if f"{FIRMWARE}.stations.{station}" in entries
    )
    heap_bytes, native_bytes = map(sum, zip(*map(code_need, pieces), strict=True))
    return Need(heap_bytes + names_bytes(pieces) + objects_bytes, native_bytes)


def check_flash(board: Board, files: dict[str, bytes]) -> None:
    free_bytes = free_flash_bytes(board, files)
    if free_bytes < MIN_FREE_FLASH_BYTES:
        raise GleislinkError(
            f"the files leave {free_bytes // 1024} kB of {board.name}'s flash, and settings and"
            f" roster need at least {MIN_FREE_FLASH_BYTES // 1024} kB"
        )
