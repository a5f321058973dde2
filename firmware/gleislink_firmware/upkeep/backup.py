"""Backup, restoring and the factory reset, on a board's files or on a PC's copy of them."""

import json
import os

from gleislink.errors import GleislinkError
from gleislink.viper import const
from gleislink_firmware import storage
from gleislink_firmware.settings import FILE_NAME as SETTINGS_FILE
from gleislink_firmware.settings import MAX_FILE_BYTES, Settings, is_secret
from gleislink_firmware.upkeep import (
    BOARD_FILE,
    FIRST_START_APP,
    FIRST_START_PAGE,
    container,
    is_list_file,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    Board = dict[str, Any]  # as in board.json

_DRAFT = ".restored"
_NETWORK_KEYS = ("wifi.ssid", "wifi.mode")  # of no use without the network's password
_WIRING_KEYS = ("s88.pins",)  # beside those that the board has defaults for
LEFTOVERS = ("last_error.txt", "hand.json", SETTINGS_FILE + ".damaged")
_SPARE_BYTES = const(16_384)


def _lists_in(folder: str) -> list[str]:
    return sorted(name for name in os.listdir(folder + "/") if is_list_file(name))


def _remove(path: str) -> None:
    if storage.exists(path):
        os.remove(path)


def _stored(folder: str, board: "Board") -> Settings:
    settings = Settings(board["settings"])
    settings.load(folder)
    return settings


def backup(folder: str, board: "Board", with_secrets: bool) -> "tuple[int, Iterator[bytes]]":
    """Its size and its pieces."""
    settings = Settings()  # its valid entries only, as a misspelt key may hold a secret
    for key, value in _stored(folder, board).values.items():
        if with_secrets or not is_secret(key):
            settings.values[key] = value
    text, names = settings.content(), _lists_in(folder)
    files = [(name, container.file_bytes(folder + "/" + name)) for name in names]
    header = {
        "board": board["name"],
        "secrets": with_secrets,
        "files": [(SETTINGS_FILE, len(text))] + files,
    }

    def content() -> "Iterator[bytes]":
        yield text
        for name in names:
            yield from container.file_pieces(folder + "/" + name)

    return container.size_of("backup", header), container.pieces_of("backup", header, content())


async def restore(folder: str, board: "Board", reader: container.Reader) -> None:
    """Nothing changes before all of the backup has been checked. Restart afterwards."""
    header = await reader.header("backup")
    files = header["files"]
    names = [file[0] for file in files[1:]]
    if not files or files[0][0] != SETTINGS_FILE or files[0][1] > MAX_FILE_BYTES:
        raise container.damaged()
    if not all(map(is_list_file, names)) or len(set(names)) < len(names):
        raise container.damaged()
    needed_bytes = _SPARE_BYTES + sum(container.flash_bytes(file[1]) for file in files)
    container.require_flash(folder, needed_bytes, "a factory reset makes room")
    try:
        text = await reader.take(files[0][1])
        for file in files[1:]:
            await reader.copy(file[1], folder + "/" + file[0] + _DRAFT)
        await reader.finish()
        settings = Settings(board["settings"])
        settings.read(text)
        _keep_own(settings, _stored(folder, board), header, board)
        for name in _lists_in(folder):
            if name not in names:
                os.remove(folder + "/" + name)
        for name in names:
            storage.replace(folder + "/" + name + _DRAFT, folder + "/" + name)
        settings.save(folder)
    finally:
        reader.tidy_up(lambda: _remove_drafts(folder, names))


def _remove_drafts(folder: str, names: list[str]) -> None:
    for name in names:
        _remove(folder + "/" + name + _DRAFT)


def _keep_own(
    restored: Settings, own: Settings, header: "container.Header", board: "Board"
) -> None:
    """The board must stay within reach, and another kind's pins could keep it from starting."""
    for key in list(restored.values) + list(own.values):
        is_access = is_secret(key) or key in _NETWORK_KEYS
        is_wiring = key in board["settings"] or key in _WIRING_KEYS
        if (
            key == "psram"
            or (key == "password" and not restored.values.get(key))
            or (is_access and not header.get("secrets"))
            or (is_wiring and header["board"] != board["name"])
        ):
            restored.values.pop(key, None)
            if key in own.values:
                restored.values[key] = own.values[key]


def reset_to_factory(folder: str, board: "Board") -> None:
    """The password goes last: a board that still has one never opens its network to all."""
    fresh = Settings()
    if _stored(folder, board)["psram"]:  # a fact about the module, and no choice
        fresh.values["psram"] = True
    try:
        for name in _lists_in(folder) + list(LEFTOVERS):
            _remove(folder + "/" + name)
        if board["app"] == "interface" and storage.exists(folder + "/" + FIRST_START_PAGE):
            description = dict(board)
            description["starts"] = FIRST_START_APP
            storage.write_atomically(
                folder + "/" + BOARD_FILE, (json.dumps(description).encode(),)
            )
        storage.write_atomically(folder + "/" + SETTINGS_FILE, (fresh.content(),))
    except OSError as error:
        raise GleislinkError("the board's files cannot be changed: %s" % error)
