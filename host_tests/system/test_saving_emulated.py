"""Background writes to flash, and the clock, with the shipped files on the emulated Pico W."""

from host_tests.emulated import NEEDS_EMULATOR

# isort: split
import json

from gleislink import management
from gleislink_tools.bench import saving, traffic
from gleislink_tools.bench.rig import SECOND_US, Rig
from gleislink_tools.emulator.shipped import status
from gleislink_tools.remote.diagnosis import diagnose

pytestmark = NEEDS_EMULATOR

STACK_BYTES = 8192
FLASH_DIVIDER = 0x1800_0014
WITHOUT_WIFI = {"wifi.mode": "off", "can.wake": False}

# Beside the running firmware: files of several blocks, read back while they are still queued.
WRITER = b"""
import asyncio, os
from gleislink_firmware import boot

async def write(context):
    while not context.ready:
        await asyncio.sleep_ms(10)
    for number in range(6):
        content = bytes(range(number, 250)) * 7 * number
        with open("/draft", "wb") as file:
            file.write(content)
        os.rename("/draft", "/file%d" % (number % 2))
        with open("/file%d" % (number % 2), "rb") as file:
            if file.read() != content:
                raise ValueError(number)
        await context.quiet()
    open("/done", "w").close()

def serve(context, serve=boot.serve):
    asyncio.create_task(write(context))
    return serve(context)

boot.serve = serve
boot.main()
"""
WRITTEN = {f"file{number % 2}": bytes(range(number, 250)) * 7 * number for number in (4, 5)}


def writer():
    return Rig(WITHOUT_WIFI, {"main.py": WRITER})


def has_written(rig):
    rig.pico.run_until(lambda: "done" in rig.pico.files(), 20 * SECOND_US, 200_000)
    return WRITTEN.items() <= rig.pico.files().items()


def test_a_full_bus_loses_nothing_to_the_slowest_flash():
    result = saving.on_board(saving.slowest_save)()
    assert result.met, result.text


def test_with_the_track_on_an_upload_writes_nothing_and_is_told_why():
    result = saving.as_shipped(saving.refused_upload)()
    assert result.met, result.text


def test_a_full_bus_loses_nothing_while_the_first_phones_load_their_code():
    result = saving.as_shipped(saving.frames_while_phones_open)()
    assert result.met, result.text


def test_a_setting_is_in_the_flash_once_it_is_confirmed():
    def save(board):
        saving.change_a_setting(board)
        board.pico.restart()
        return json.loads(board.pico.files()["settings.json"])["settings"]["web.host_name"]

    assert saving.on_board(save)() == "layout"


def test_an_upload_keeps_within_the_stack():
    def stack_bytes(board):
        board.request("PUT /api/roster/lokomotive.cs2", saving.locomotive_list(3))
        return board.pico.processor.take_stack_bytes()

    assert 4000 < saving.on_board(stack_bytes)() < STACK_BYTES


def test_the_shortest_frames_all_reach_the_ring_while_files_are_written():
    rig = writer()
    rig.pico.flash.on_write = lambda write: (
        rig.can.wire.idle() and rig.can.inject(*traffic.empty_frames(100))
    )
    assert has_written(rig)
    can = status(rig.pico)["ports"]["can"]
    assert can["received"] == len(rig.can.wire.carried) > 1000 and not can["lost"]


def test_an_erase_that_a_reset_has_left_suspended_is_finished_first():
    rig = writer()
    rig.pico.run_until(lambda: rig.pico.flash.is_suspended, 10 * SECOND_US, 100)
    rig.pico.restart(by_watchdog=True)
    assert rig.pico.flash.is_suspended and has_written(rig)


def test_at_the_prompt_micropython_writes_the_flash_itself():
    """An update there replaces the pack, and with it the code of the queue."""
    rig = writer()
    assert has_written(rig)
    rig.usb.write(management.MARK + bytes([management.LEAVE_TO_REPL]))
    rig.pico.run_until(lambda: rig.usb.received.data.endswith(b">>> "))
    assert rig.pico.chip.read_uint32(FLASH_DIVIDER) == 2
    rig.usb.write(b"f = open('late', 'w'); f.write('x' * 5000); f.close()\r")
    rig.pico.run(SECOND_US)
    assert rig.pico.files()["late"] == b"x" * 5000
    assert rig.pico.chip.read_uint32(FLASH_DIVIDER) == 4  # as MicroPython's own writes leave it


def test_another_maker_s_flash_is_left_to_micropython_and_doctor_says_so():
    rig = writer()
    rig.pico.flash.identity = b"\xc8\x40\x15"
    assert has_written(rig)
    report = status(rig.pico)
    assert "flash" not in report["ports"]
    assert any(
        "saving needs the track off and a pause" in finding.what for finding in diagnose(report)
    )


def test_the_clock_is_never_raised_if_the_setting_says_so():
    fastest_hz = []
    for settings in ({}, {"fast_clock": False}):
        rig, seen_hz = Rig(WITHOUT_WIFI | settings), set()
        while rig.pico.now_us < 1.5 * SECOND_US:
            rig.pico.run(5000)
            seen_hz.add(rig.pico.chip.clk_sys)
        assert status(rig.pico)["ports"]["can"]["controller"] == "mcp2515"
        fastest_hz.append(max(seen_hz))
    assert fastest_hz == [200_000_000, 125_000_000]
