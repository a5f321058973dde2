"""Takes an update file, checks it, and leaves it for installer.py at the next start."""

import json
import os
import sys

from gleislink.errors import GleislinkError
from gleislink.viper import const
from gleislink_firmware import storage
from gleislink_firmware.upkeep import UPDATE_RESULT_FILE, container, is_list_file
from gleislink_firmware.upkeep.container import BLOCK_BYTES, file_bytes, file_pieces, flash_bytes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from gleislink_firmware.context import Context

FOLDER = "update"
INSTALLER_FILE = "lib/gleislink/installer.mpy"
LAUNCHER = b"""# An update is under way. Afterwards: from gleislink_firmware.boot import main
import sys
sys.path.insert(0, "/update")
import installer
installer.main()
"""
_MAIN = "main.py"
_IS_FOLDER = const(0x4000)
_PAGE_BYTES = const(256)
_ERASE_REQUEST = const(6)
_SPARE_BYTES = const(24_576)  # for the installer, its plan, new folders and littlefs's own needs


def _spare_blocks() -> int:
    if sys.platform != "rp2":
        return 0
    from gleislink_firmware.internals.spare_flash_rp2 import spare_blocks

    return spare_blocks()


def _spare_device(context: "Context") -> "Any":
    from gleislink_firmware.internals.spare_flash_rp2 import spare_device

    return spare_device(context.hub)


async def _copy_to_spare(device: "Any", reader: container.Reader, count: int, block: int) -> None:
    for at in range(0, count, _PAGE_BYTES):
        page = await reader.take(min(count - at, _PAGE_BYTES))
        if not at % BLOCK_BYTES:
            device.ioctl(_ERASE_REQUEST, block + at // BLOCK_BYTES)
        page += bytes(_PAGE_BYTES - len(page))
        device.writeblocks(block + at // BLOCK_BYTES, page, at % BLOCK_BYTES)


def _files_below(root: str, folder: str) -> "Iterator[str]":
    for name in os.listdir(root + folder):
        path = folder + "/" + name
        if path.startswith("lib/gleislink"):
            if os.stat(root + path)[0] & _IS_FOLDER:
                yield from _files_below(root, path)
            else:
                yield path


def clear(root: str) -> None:
    if storage.exists(root + FOLDER):
        for name in os.listdir(root + FOLDER):
            os.remove(root + FOLDER + "/" + name)
        os.rmdir(root + FOLDER)


def troubles(context: "Context") -> list[str]:
    return list(context.missing) + [port.name for port in context.hub.ports if port.problem]


def _check(context: "Context", header: "container.Header") -> None:
    board = context.board
    if (header["board"], header.get("app")) != (board["name"], board["app"]):
        raise GleislinkError(
            "this update is for another board; choose the file for " + board["name"]
        )
    if header.get("psram") != context.settings["psram"]:
        kind = "with" if header.get("psram") else "without"
        raise GleislinkError("this update is for a module %s PSRAM" % kind)
    if header.get("micropython") != sys.version.split()[2][1:]:
        raise GleislinkError("this update needs another MicroPython; flash it over USB")
    try:
        paths = [path for path, _, _ in header["content"]]
        is_whole = sum(f[1] for f in header["content"]) == sum(p[2] for p in header["files"])
        if is_whole and _MAIN in paths and not any(map(_is_out_of_bounds, paths)):
            return
    except (LookupError, TypeError, ValueError, AttributeError):
        pass
    raise container.damaged()


def _is_out_of_bounds(path: str) -> bool:
    return path == "settings.json" or is_list_file(path) or ".." in path


def _needed_bytes(
    header: "container.Header", largest_bytes: int, parked_blocks: int, apart_bytes: int = 0
) -> int:
    """The most that the flash must hold beside today's files, at any step of the installer."""
    used_bytes = sum(flash_bytes(part[1]) for part in header["files"]) - flash_bytes(apart_bytes)
    tail_bytes = flash_bytes(largest_bytes - parked_blocks * BLOCK_BYTES) if parked_blocks else 0
    most_bytes = used_bytes + tail_bytes
    used_bytes -= parked_blocks * BLOCK_BYTES
    slack_bytes = sum(flash_bytes(file[1]) - file[1] for file in header["content"])
    for part in header["files"]:
        used_bytes += part[2] + (slack_bytes if part is header["files"][-1] else 0)
        most_bytes = max(most_bytes, used_bytes)
        used_bytes -= flash_bytes(part[1])
    return most_bytes + _SPARE_BYTES


async def stage(context: "Context", reader: container.Reader) -> None:
    """The files of `content` stand in a row, which is cut into parts that are deflated singly."""
    root = context.folder + "/"
    folder = root + FOLDER + "/"
    header = await reader.header("update")
    _check(context, header)
    if storage.exists(folder + "tried"):
        raise GleislinkError("the last update is still being tried out; wait a minute")
    clear(root)
    files = header["content"]  # of each its path, size and CRC-32
    old = list(_files_below(root, "lib"))
    old += [
        f[0] for f in files if f[0] != _MAIN and f[0] not in old and storage.exists(root + f[0])
    ]
    sizes = {path: file_bytes(root + path) for path in old}
    old.sort(key=lambda path: -sizes[path])
    spare_blocks, last = max(0, _spare_blocks()), header["files"][-1]
    parked_blocks = min(spare_blocks, sizes[old[0]] // BLOCK_BYTES)
    apart_bytes = last[1] if last[1] <= (spare_blocks - parked_blocks) * BLOCK_BYTES else 0
    # MicroPython counts each folder's two blocks twice, and so reports too little as free.
    folders = {path[:at] for path in old for at in range(len(path)) if path[at] == "/"}
    container.require_flash(
        context.folder,
        _needed_bytes(header, sizes[old[0]], parked_blocks, apart_bytes),
        "update over USB, or back up, shorten the lists, update and restore",
        len(folders) * 2 * BLOCK_BYTES,
    )
    plan = {
        "old": old,
        "new": [(FOLDER + "/new_main" if f[0] == _MAIN else f[0], f[1], f[2]) for f in files],
        "parked_blocks": parked_blocks,
        "apart": (len(header["files"]) - 1, -spare_blocks) if apart_bytes else (-1, 0),
        "joined": context.port("wifi").connected,
        "troubles": troubles(context),
    }
    try:
        os.mkdir(root + FOLDER)
        for number, file in enumerate(header["files"]):
            if file is last and apart_bytes:
                await _copy_to_spare(_spare_device(context), reader, apart_bytes, -spare_blocks)
            else:
                await reader.copy(file[1], folder + "part%d" % number)
        await reader.finish()
        storage.write_atomically(folder + "plan.json", (json.dumps(plan).encode(),))
        storage.write_atomically(folder + "installer.mpy", file_pieces(root + INSTALLER_FILE))
        storage.write_atomically(folder + "old_main", file_pieces(root + _MAIN))
        storage.write_atomically(folder + "staged", ())
        if storage.exists(root + UPDATE_RESULT_FILE):
            os.remove(root + UPDATE_RESULT_FILE)
        storage.write_atomically(root + _MAIN, (LAUNCHER,))
    except Exception:
        reader.tidy_up(lambda: clear(root))
        raise
