"""A classic ESP32 with PSRAM and its stock image: found by `flash`, set up, driven, updated."""

import base64
import json
import os
from functools import partial
from pathlib import Path

import dpkt
import pytest

from host_tests.emulated_esp32 import on_chip

# isort: split
from gleislink_tools.boards import load_board
from gleislink_tools.building.image import single_image
from gleislink_tools.emulator.esp32.chip import JOINED, Esp32
from gleislink_tools.emulator.esp32.rig import CS2_PORT, Rig
from gleislink_tools.flashing.running import PsramSearch, running_on
from gleislink_tools.releasing.images import Edition, build_of, for_first_start
from gleislink_tools.releasing.update_file import update_file
from host_tests.portable import frame
from host_tests.system.test_upkeep_esp32_emulated import Prompt

STOCK = Path(os.environ.get("MICROPYTHON_ESP32_PSRAM", ""))
pytestmark = [
    pytest.mark.skipif(not STOCK.is_file(), reason="MICROPYTHON_ESP32_PSRAM names no stock image"),
    pytest.mark.parametrize("chip", [on_chip("esp32")]),
]
BOARD = load_board("esp32")
PASSWORD = "points-99"
WEB_SOCKET = (
    "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
    "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"
)


@pytest.mark.parametrize("psram_mb, variant, setting", [(4, "SPIRAM", True), (0, "", False)])
def test_flashing_finds_out_whether_there_is_psram(chip, psram_mb, variant, setting):
    search = PsramSearch(BOARD, None)
    assert search.variant(None) == "SPIRAM"
    with Esp32(chip, single_image(BOARD, STOCK.read_bytes(), {}), psram_mb=psram_mb) as board:
        running = running_on(Prompt(board))
    assert running.is_pinned(BOARD, "SPIRAM")
    assert (search.variant(running), search.setting(running)) == (variant, setting)


@pytest.mark.parametrize("stored", [json.dumps({"version": 1, "settings": JOINED}), "{damaged"])
def test_it_uses_its_psram_whatever_the_settings_file_says(chip, stored):
    files = build_of(Edition(BOARD, "interface", "psram")) | {"settings.json": stored.encode()}
    image = single_image(BOARD, STOCK.read_bytes(), files)
    with Rig(BOARD.name, settings={"wifi.mode": "off"}, image=image, psram_mb=4) as rig:
        rig.run(6e6)
        rig.run_until(lambda: rig.status()["ready"], 15e6, 1e6)
        report = rig.status()
        assert not report["missing"] and rig.starts() == 1
        assert report["free_heap_bytes"] > 1_000_000


def opened(rig, request, headers="", body=b"", host=None):
    client = rig.tcp_client(port=80)
    credentials = base64.b64encode(f":{PASSWORD}".encode()).decode()
    head = f"{request} HTTP/1.1\r\nHost: {host or rig.network.board_address}\r\n{headers}"
    head += f"Authorization: Basic {credentials}\r\nContent-Length: {len(body)}\r\n\r\n"
    client.write(head.encode() + body)
    rig.run_until(lambda: b"\r\n\r\n" in client.received.data, 120e6, 20_000)
    return client


def ask(rig, request, body=b"", host=None):
    client = opened(rig, request, "", body, host)
    rig.run_until(lambda: client.closed, 20e6, 20_000)
    client.close()
    return bytes(client.received.data).split(b"\r\n\r\n", 1)


def drive_from_every_link(rig, first_address):
    program, phone = rig.tcp_client(), rig.tcp_client(11, 12090)
    page = opened(rig, "GET /ws", WEB_SOCKET)

    def speed(address):
        return frame(f"00084711#0000C0{address:02X}01F4")

    def runs(loc_id):
        return loc_id in rig.model.locomotives and rig.model.locomotives[loc_id].speed > 490

    def from_phone(address):
        phone.write(f"M0+S{address}<;>S{address}\nM0AS{address}<;>V63\n".encode())

    def from_z21_app(address):
        message = bytes([0xE4, 0x13, 0, address, 0xC0, 0xE4 ^ 0x13 ^ address ^ 0xC0])
        rig.network.send_udp(b"\x0a\0\x40\0" + message, 21105, 12)

    def from_page(address):
        text = f"speed {0xC000 + address} 500".encode()
        page.write(bytes([0x81, 0x80 | len(text), 0, 0, 0, 0]) + text)

    program.write(frame("00004711#0000000001"))
    rig.run_until(lambda: rig.model.power)
    links = (
        lambda address: rig.usb.write(speed(address)),
        lambda address: program.write(speed(address)),
        lambda address: rig.network.send_udp(speed(address), CS2_PORT, 13),
        from_phone,
        from_z21_app,
        from_page,
    )
    for address, drive in enumerate(links, first_address):
        drive(address)
        rig.run_until(partial(runs, 0xC000 + address), step_us=20_000)
    program.write(frame("00004711#0000000000"))
    rig.run_until(lambda: not rig.model.power)
    for client in (program, phone, page):
        client.close()
    rig.run(1e6)


def test_from_the_first_start_to_every_link_and_through_an_update(chip):
    files = build_of(Edition(BOARD, "interface", "psram"))
    image = single_image(BOARD, STOCK.read_bytes(), for_first_start(files))
    with Rig(BOARD.name, image=image, psram_mb=4) as rig:
        network, networks = rig.network, rig.radio.access_points
        rig.run_until(lambda: networks, 20e6, 100_000)
        network.use_access_point()
        program = network.connect(CS2_PORT)
        rig.run_until(lambda: program.closed, 10e6, 100_000)
        assert networks[-1].is_open and networks[-1].ssid.startswith("gleislink-")

        network.send_udp(bytes(dpkt.dns.DNS(qd=[dpkt.dns.DNS.Q(name="a.test")])), 53, 10, 5000)
        rig.run_until(lambda: network.datagrams and network.datagrams[-1].port == 5000)
        assert dpkt.dns.DNS(network.datagrams[-1].data).an[0].ip == bytes((192, 168, 4, 1))
        assert b"Location: http://192.168.4.1/" in ask(rig, "GET /hello", host="a.test")[0]
        assert b" 200 " in ask(rig, "GET /")[0]
        assert JOINED["wifi.ssid"] in json.loads(ask(rig, "GET /api/first-start")[1])["networks"]
        assert not rig.can.wire.sent()
        chosen = json.dumps({"settings": JOINED | {"password": PASSWORD}}).encode()
        assert b" 200 " in ask(rig, "POST /api/first-start", chosen)[0]

        starts = rig.starts()
        rig.run_until(lambda: rig.starts() > starts, step_us=100_000)
        networks.clear()
        network.use_router()
        assert not rig.boot()["missing"]
        drive_from_every_link(rig, 10)

        page = files["page.html.gz"] + bytes(8)  # gzip allows zeros at its end
        update = update_file(BOARD, files | {"page.html.gz": page}, True)
        assert b" 200 " in ask(rig, "PUT /api/update", update)[0]
        starts = rig.starts()
        rig.run_until(lambda: rig.starts() >= starts + 3, 200e6, 200_000)
        network.leased = False
        rig.run_until(lambda: network.leased, 60e6, 200_000)
        assert not rig.status()["missing"]
        assert json.loads(ask(rig, "GET /api/update")[1])["result"] == "installed"
        assert ask(rig, "GET /")[1] == page
        drive_from_every_link(rig, 20)
        assert not networks
