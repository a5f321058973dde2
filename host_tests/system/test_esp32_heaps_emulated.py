"""Both heaps of the emulated ESP32s, against the budgets and against the build's estimate."""

import zlib
from binascii import crc_hqx

import pytest

from host_tests.emulated_esp32 import on_chip

# isort: split
from gleislink_firmware.settings.keys.general import STATIONS
from gleislink_tools.bench import traffic
from gleislink_tools.bench.handheld import ListeningStation
from gleislink_tools.bench.memory import roster_file
from gleislink_tools.building import budget
from gleislink_tools.building.file_system import compiled_app
from gleislink_tools.building.start_up import entries_at_start
from gleislink_tools.emulator.esp32.rig import BOARDS, CS2_PORT, SECOND_US, Rig
from gleislink_tools.models.can_bus import Frame
from gleislink_tools.sim.demo_roster import locomotive_list
from host_tests.clients.screen import Screen

CLASSIC_STEP_BYTES = 112_000
PYTHON_FREE_BYTES, IDF_LOWEST_BYTES = 12_000, 15_000
ESTIMATE_WITHIN_BYTES = 3000


def assert_runs_well(rig):
    """Returns the heaps, once a status request has had its turn."""
    report, heaps = rig.status(), rig.heaps()
    print(heaps)
    assert report["ports"]["wifi"]["joined"] and not report["missing"]
    assert not [line for line in report["log"] if "memory" in line or "Error" in line]
    return heaps


def assert_within_budget(rig, app):
    heaps = assert_runs_well(rig)
    compiled = compiled_app(app, rig.name, "esp32")
    entries = entries_at_start(app, rig.settings, compiled.brings)
    need = budget.need_of(compiled.linked, entries, rig.name)
    print(need)
    assert rig.name != "esp32" or heaps.python_bytes <= CLASSIC_STEP_BYTES + 500
    assert heaps.python_free_bytes >= PYTHON_FREE_BYTES
    assert heaps.idf_lowest_bytes >= IDF_LOWEST_BYTES
    assert need.heap_bytes == pytest.approx(heaps.python_used_bytes, abs=ESTIMATE_WITHIN_BYTES)


def use_usb_tcp_and_udp(rig):
    client = rig.tcp_client()
    rig.network.send_udp(traffic.STOP.record(), CS2_PORT, 11)
    for link in (client, rig.usb):
        link.write(b"".join(frame.record() for frame in traffic.speed_commands(5)))
    rig.run(SECOND_US)
    assert client.received.data and rig.network.datagrams
    return client


def downloaded(rig, path):
    client = rig.network.connect(rig.settings["web.port"], 12)
    rig.run_until(lambda: client.connected)
    client.write(b"GET %s HTTP/1.1\r\nHost: cs2\r\n\r\n" % path.encode())
    rig.run_until(lambda: client.closed, 20 * SECOND_US, 50_000)
    client.close()
    head, _, body = bytes(client.received.data).partition(b"\r\n\r\n")
    assert b" 200 OK" in head, rig.status()["log"]
    assert b"Content-Length: %d\r" % len(body) in head
    return body


def assert_serves_a_cs2_s_files(rig, locomotives):
    assert downloaded(rig, "/can/")
    assert downloaded(rig, "/config/geraet.vrs").startswith(b"[geraet]\n")
    assert downloaded(rig, "/config/lokomotive.cs2") == locomotive_list(locomotives)
    for name in ("magnetartikel", "fahrstrassen", "gleisbild"):
        assert downloaded(rig, f"/config/{name}.cs2").startswith(b"[%s]\n" % name.encode())
    assert_runs_well(rig)


@pytest.mark.parametrize(
    "chip, station", [on_chip("esp32", "gleisbox"), *(on_chip("esp32c3", s) for s in STATIONS)]
)
def test_an_interface_with_usb_tcp_and_udp_in_use(chip, station):
    with Rig(BOARDS[chip], "interface", {"station": station}, roster_file(10)) as rig:
        rig.boot()
        use_usb_tcp_and_udp(rig)
        assert_within_budget(rig, "interface")
        if station == "gleisbox":
            assert_serves_a_cs2_s_files(rig, 10)


@pytest.mark.parametrize("chip", [on_chip("esp32")])
def test_a_sniffer_with_a_client_on_wifi(chip):
    with Rig(BOARDS[chip], "sniffer") as rig:
        rig.boot()
        client = rig.tcp_client(port=rig.settings["sniffer.port"])
        rig.can.inject(*traffic.contact_events(200))
        rig.run(SECOND_US / 2)
        assert client.received.data
        assert_within_budget(rig, "sniffer")


def stream_of(text):
    payload = len(text).to_bytes(4) + zlib.compress(text)
    padded = payload + bytes(-len(payload) % 8)
    header = len(payload).to_bytes(4) + crc_hqx(padded, 0xFFFF).to_bytes(2)
    pieces = [header, *(padded[at : at + 8] for at in range(0, len(padded), 8))]
    return b"".join(Frame(0x00420300, piece).record() for piece in pieces)


def station_with_lists(rig):
    station = ListeningStation(rig.network)
    texts = {b"loks": locomotive_list(100), b"mags": b"[magnetartikel]\n"}
    texts[b"fs"] = b"[fahrstrassen]\n"
    station.streams = {name: stream_of(text) for name, text in texts.items()}
    return station


def speeds_in(data):
    records = (data[at : at + 13] for at in range(0, len(data), 13))
    return [int.from_bytes(each[9:11]) for each in records if (each[1], each[4]) == (0x08, 6)]


def press_the_knob(rig):
    for level in (False, True):
        rig.pins.drive(rig.settings["knob.button"], level)
        rig.run(SECOND_US / 2)


@pytest.mark.parametrize("chip", [on_chip("esp32")])
def test_a_handheld_fetches_a_hundred_locomotives_and_drives_one(chip):
    with Rig("witcontroller", "throttle", {"throttle.language": "de"}) as rig:
        station = station_with_lists(rig)
        rig.run_until(station.was_searched_for, 15 * SECOND_US, 100_000)
        station.answer_search()
        rig.run_until(lambda: rig.starts() == 3, 90 * SECOND_US, 100_000)  # around unpacking
        station = station_with_lists(rig)
        asked = station.received.data  # it fetches the lists again, and finds them unchanged
        rig.run_until(lambda: b"\x08fs\0" in asked, 20 * SECOND_US, 100_000)
        rig.run(SECOND_US)
        assert rig.status()["ports"]["handheld"]["roster"]["locomotives"] == 100
        assert_within_budget(rig, "throttle")

        press_the_knob(rig)
        assert Screen(rig.display.rows()).title.startswith("Loks")
        press_the_knob(rig)
        rig.run(2 * SECOND_US)  # it reads the functions
        assert rig.status()["ports"]["handheld"]["in_hand"]
        for clicks in (-5, 5):  # one way or the other is faster
            rig.knob.turn(clicks * rig.settings["knob.edges"])
            rig.run(SECOND_US / 2)
        assert speeds_in(asked)[:1] == [100]
        heaps = assert_runs_well(rig)
        assert heaps.idf_lowest_bytes >= IDF_LOWEST_BYTES and rig.starts() == 3
        assert heaps.python_free_bytes >= PYTHON_FREE_BYTES
