"""Updates over Wi-Fi on the emulated Pico W, with littlefs on a flash that loses its power."""

import base64
import gzip
import json
import os
import random
import re

import pytest

from host_tests.emulated import NEEDS_EMULATOR

# isort: split
from gleislink_firmware.upkeep.staging import LAUNCHER
from gleislink_tools import cli
from gleislink_tools.bench.memory import roster_file
from gleislink_tools.boards import load_board
from gleislink_tools.building.packing import PACK_FILE
from gleislink_tools.emulator.pico import BOARD, Pico
from gleislink_tools.emulator.shipped import JOINED, shipped_files
from gleislink_tools.emulator.wiring import CanHat
from gleislink_tools.models.gleisbox import Gleisbox
from gleislink_tools.releasing.update_file import update_file
from host_tests.emulated_desk import on_loopback, skip_time

pytestmark = NEEDS_EMULATOR
PASSWORD = "points-99"
CUTS = int(os.environ.get("POWER_CUTS", "6"))


def old_files():
    return shipped_files(JOINED | {"password": PASSWORD}) | roster_file(20)


def new_files(changes=()):
    files = shipped_files()
    page = files["page.html.gz"] + gzip.compress(b"<!-- new -->", mtime=0)
    return files | {"page.html.gz": page, "lib/gleislink_added/a.txt": b"a"} | dict(changes)


def powered(files, flash=None):
    pico = Pico(files)
    if flash:
        pico.chip.flash[: len(flash)] = flash
    can = CanHat(pico)
    can.wire.on_frame = Gleisbox(can.inject).receive
    return pico


def ask(pico, request, body=b""):
    """The answer's status and body, or None while nobody listens."""
    client = pico.network.connect(80)
    pico.run(500_000)
    if not client.connected:
        client.silent = client.closed = True
        return None
    credentials = base64.b64encode(f":{PASSWORD}".encode()).decode()
    head = f"{request} HTTP/1.1\r\nAuthorization: Basic {credentials}\r\n"
    client.write(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
    resets = pico.resets
    pico.run_until(lambda: client.closed or pico.resets != resets, 120e6, 20_000)
    client.close()
    head, _, content = bytes(client.received.data).partition(b"\r\n\r\n")
    return (int(head.split()[1]), content) if head else None


def wait_until_settled(pico):
    """Returns what the board then says of its last update."""

    def has_ended():
        return not any(name.startswith("update/") for name in pico.files())

    pico.run_until(has_ended, 200e6, 1e6)
    for _ in range(40):
        if answer := ask(pico, "GET /api/update"):
            return json.loads(answer[1])
    raise AssertionError("the page does not come back")


def firmware_on(pico):
    ignored = ("update.json", "last_error.txt")
    return {name: content for name, content in pico.files().items() if name not in ignored}


def send(pico, files):
    wait_until_settled(pico)
    return ask(pico, "PUT /api/update", update_file(load_board(BOARD), files))


def test_an_update_and_the_power_cut_in_the_middle_of_its_writes():
    old = old_files()
    new = new_files() | {name: old[name] for name in ("settings.json", "locomotives.roster")}
    pico, writes = powered(old), []
    before = bytes(pico.chip.flash[: 2 << 20])
    pico.flash.on_write = lambda write: writes.append((pico.resets, write))
    assert send(pico, new_files()) == (200, b"")
    sent_us = pico.now_us
    assert wait_until_settled(pico)["result"] == "installed" and firmware_on(pico) == new
    print(f"{len(writes)} writes; back after {(pico.now_us - sent_us) / 1e6:.0f} s")
    assert "last_error.txt" not in pico.files()
    assert pico.chip.flash[:0xD6000] == before[:0xD6000]  # MicroPython itself

    # Drawn from each start in turn: receiving, installing, the trial, and keeping it.
    chance = random.Random(16)
    by_start = [[n for n, (start, _) in enumerate(writes) if start == s] for s in range(4)]
    for number in range(CUTS):
        start = (1, 0, 1, 2, 1, 3)[number % 6]
        cut, flash = chance.choice(by_start[start]), bytearray(before)
        for _, write in writes[:cut]:
            write.apply(flash)
        writes[cut][1].apply(flash, chance.random())
        pico = powered({}, flash)
        state = [name for name in pico.files() if name in ("update/staged", "update/ready")]
        is_decided = start == 3 or "update/started" in pico.files()
        is_decided = is_decided or (state and pico.files()["main.py"] == LAUNCHER)
        wait_until_settled(pico)
        assert firmware_on(pico) == (new if is_decided else old), cut
        print(f"cut in write {cut}, start {start}: {'new' if is_decided else 'old'} firmware runs")


def without_z21():
    description = json.loads(shipped_files()["board.json"])
    description["settings"]["z21.port"] = "no port"
    return {"board.json": json.dumps(description).encode()}


@pytest.mark.parametrize(
    "changes, cause",
    [
        (lambda: {PACK_FILE: b"\0" * 5000}, "Error"),
        (lambda: {"main.py": b"import machine; machine.disable_irq()\nwhile True: pass"}, ""),
        (lambda: {"main.py": b"import time\nwhile True: time.sleep(1)"}, ""),
        (without_z21, "z21"),
    ],
    ids=["raises", "hangs", "idles", "lacks a link"],
)
def test_a_build_that_does_not_start_gives_way_to_the_old_one(changes, cause):
    old, changes = old_files(), changes()
    pico = powered(old)
    assert send(pico, new_files(changes)) == (200, b"")
    pico.run_until(lambda: pico.resets == 2, 100e6, 100_000)  # to install it, and to try it
    pico.run(8e6)
    if b"disable_irq" not in changes.get("main.py", b""):
        skip_time(pico, lambda: pico.resets > 2, 900e6)
    report = wait_until_settled(pico)
    assert report["result"] == "not_started" and cause in report["cause"]
    assert firmware_on(pico) == old


def test_too_little_flash_is_refused_beforehand_and_just_enough_will_do():
    old = old_files() | {"filling": bytes(200_000)}
    pico = powered(old)
    status, words = send(pico, new_files())
    assert status == 400 and b"kB are free; update over USB" in words and firmware_on(pico) == old
    needed_kb, free_kb = map(int, re.findall(rb"(\d+) kB", words))
    filling_bytes = 200_000 - (needed_kb - free_kb) * 1024
    print(f"room for lists: {filling_bytes + len(old['locomotives.roster'])} bytes")
    assert filling_bytes + len(old["locomotives.roster"]) >= 60_000
    pico = powered(old | {"filling": bytes(filling_bytes)})
    assert send(pico, new_files()) == (200, b"")
    assert wait_until_settled(pico)["result"] == "installed"


def test_flash_host_updates_the_board(monkeypatch, capsys):
    monkeypatch.setenv("GLEISLINK_PASSWORD", PASSWORD)
    monkeypatch.setattr("gleislink_tools.flashing.over_wifi._RETURN_S", 3000)
    monkeypatch.setattr("gleislink_tools.remote.web_client._WORK_S", 3000)
    wanted = old_files()
    pico = powered(wanted | {"lib/gleislink/stale.mpy": b"old"})
    wait_until_settled(pico)
    with on_loopback(pico) as port:
        assert cli.main(["flash", "--host", f"127.0.0.1:{port}"]) == 0, capsys.readouterr()
    assert " runs gleislink " in capsys.readouterr().out and firmware_on(pico) == wanted
