"""Compiles an app for a board's chip, and gathers everything that its flash must hold."""

import functools
import json
import secrets
from pathlib import Path
from typing import Any

from gleislink.errors import GleislinkError
from gleislink_firmware.settings import FILE_NAME as SETTINGS_FILE
from gleislink_firmware.settings import Settings
from gleislink_tools.boards import Board
from gleislink_tools.building.assets import page_files
from gleislink_tools.building.budget import ROOM, check_flash
from gleislink_tools.building.compiling import Compiled, compile_modules, parsed
from gleislink_tools.building.fitting import Fit, fit_memory
from gleislink_tools.building.heap_size import with_heap_size
from gleislink_tools.building.linking.writing import CORE
from gleislink_tools.building.modules import FIRMWARE, modules_of
from gleislink_tools.building.page_rules import page_rules
from gleislink_tools.building.remembering import remembered
from gleislink_tools.building.roles import check_roles, pull_up_notes
from gleislink_tools.interpreter import package_folder
from gleislink_tools.releasing.on_board import upkeep_files

Files = dict[str, bytes]  # by path from the board's root

_MAIN = b"""import micropython

micropython.kbd_intr(-1)  # a program may be sending already, and any 0x03 would be Ctrl-C

from gleislink_firmware.boot import main

main()
"""
_SHORT_OF_RAM = ("esp32", "esp32c3")
_IMPORT = b"from gleislink_firmware.boot import main"
_WITH_SHORT_NAMES = b"""import sys

sys.modules.pop("rp2", None)  # MicroPython's start leaves it on the heap; few boards need it
globals().pop("rp2", None)

# Beside code of your own: %s
from gleislink.spelling import Firmware

with Firmware() as boot:
    boot.main()
""" % (_IMPORT,)
_LINKED_IMPORT = b"""import gc


def app(depth):  # importing leaves pointers on the stack; from down there a collection misses them
    return app(depth - 1) if depth else __import__("%s")


# Beside code of your own: %s
main = app(8).main
del app
gc.collect()
""" % (CORE.encode(), _IMPORT)
_EARLIER_BUILD = (
    "lib/gleislink/*.pack",
    "lib/gleislink*/**/*.mpy",
    "lib/gleislink*/**/assets/*",
    "*.html.gz",
)
_PASSWORD_LETTERS = "abcdefghjkmnpqrstuvwxyz23456789"  # none that look alike
_PASSWORD_LENGTH = 12


def new_password() -> str:
    return "".join(secrets.choice(_PASSWORD_LETTERS) for _ in range(_PASSWORD_LENGTH))


def settings_for(board: Board, changes: dict[str, Any], stored: bytes | None = None) -> Settings:
    """The stored settings with `changes` made, and a password if the board needs one."""
    settings = Settings(board.settings)
    if stored is not None:
        settings.read(stored)
    settings.update(changes)
    if board.wifi and "password" not in settings.values:  # an empty one is a choice
        settings.update({"password": new_password()})
    return settings


@functools.cache
def compiled_app(app: str, chip: str, family: str, all_lines: bool = False) -> Compiled:
    """`all_lines` matters only on the chips that are too short of RAM to keep them anyway."""
    all_lines = all_lines or chip not in _SHORT_OF_RAM
    sources, linked_app = modules_of(app, family), app if family == "esp32" else ""
    return remembered(
        f"{app} {chip} {all_lines}",
        sources.values(),
        lambda: compile_modules(parsed(sources), chip, linked_app, all_lines),
    )


def fit_of(board: Board, app: str, settings: Settings) -> Fit:
    """Raises where the board cannot run the app with these settings."""
    if app not in board.apps:
        raise GleislinkError(f"the board {board.name} runs {' and '.join(board.apps)}, not {app}")
    check_roles(board, app, settings)
    if board.chip not in ROOM:  # it runs its code from flash, and the emulator measures its heap
        return Fit({}, [])
    compiled = compiled_app(app, board.chip, board.family, settings["line_numbers"])
    return fit_memory(board, app, settings, compiled)


def fit_to_board(board: Board, app: str, settings: Settings) -> None:
    """Turn off, among the defaults in `settings`, what has no room, and say so."""
    fit = fit_of(board, app, settings)
    settings.defaults = board.settings | fit.left_out
    for note in (*fit.notes, *pull_up_notes(board, app, settings)):
        print(f"Note: {note}")


def rules_of(board: Board) -> dict[str, Any]:
    """For the page, which only the interface has."""
    if board.chip not in ROOM:
        return page_rules(board)
    compiled = compiled_app("interface", board.chip, board.family)
    return page_rules(board, lambda settings: fit_memory(board, "interface", settings, compiled))


def build_files(board: Board, app: str, settings: Settings) -> Files:
    fit_to_board(board, app, settings)
    all_lines = settings["line_numbers"] or settings["psram"]
    compiled = compiled_app(app, board.chip, board.family, all_lines)
    files = compiled.files() | _assets(compiled)
    if app == "interface" and board.wifi:
        files.update(page_files(rules_of(board)))
    files |= upkeep_files(board, app, settings, fit_of)
    description = {
        "name": board.name,
        "chip": board.chip,
        "wifi": board.wifi,
        "app": app,
        "abbreviates_lists": True,
        "settings": settings.defaults,
    }
    files["board.json"] = json.dumps(description).encode()
    files[SETTINGS_FILE] = settings.content()
    files |= with_heap_size(main_file(compiled), board.chip, app)
    check_flash(board, files)
    return files


def main_file(compiled: Compiled) -> bytes:
    if compiled.linked:
        return _MAIN.replace(_IMPORT, _LINKED_IMPORT)
    return _MAIN.partition(_IMPORT)[0] + _WITH_SHORT_NAMES if compiled.spelling else _MAIN


def _assets(compiled: Compiled) -> Files:
    """A firmware package's assets/ folder goes along with it."""
    root = package_folder(FIRMWARE).parent
    return {
        f"lib/{asset.relative_to(root).as_posix()}": asset.read_bytes()
        for module in compiled.modules
        if module.startswith(FIRMWARE) and module.endswith(".__init__")
        for asset in sorted(root.joinpath(*module.split(".")[:-1]).glob("assets/*"))
    }


def write_files(files: Files, folder: Path) -> None:
    """Replace an earlier build in `folder`. Nothing else there is touched."""
    if (folder / "board.json").is_file():
        for pattern in _EARLIER_BUILD:
            for stale in list(folder.glob(pattern)):
                stale.unlink()
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
