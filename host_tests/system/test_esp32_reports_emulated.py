"""What a first report from an ESP32 needs: the source's lines, and arguments by keyword."""

import re

import pytest

from host_tests.emulated_esp32 import on_chip

# isort: split
from gleislink_tools.building.modules import FIRMWARE, source_of
from gleislink_tools.emulator.esp32.chip import CHIPS
from gleislink_tools.emulator.esp32.rig import BOARDS, Rig
from host_tests.tools.test_documented_keywords import assert_all_taken, program

pytestmark = pytest.mark.parametrize("chip", [on_chip(chip) for chip in CHIPS])
USB_ONLY = {"wifi.mode": "off"}
FAILING_WATCHDOG = b"""
import machine, sys
class Machine:
    def __getattr__(self, name):
        return getattr(machine, name)
    def WDT(self, timeout):
        return self
    def feed(self):
        raise ValueError("no feed")
sys.modules["machine"] = Machine()
"""


def line_of(module, text):
    source = source_of(f"{FIRMWARE}.{module}").read_text("utf-8")
    return source.partition(text)[0].count("\n") + 1


def until_the_prompt(chip, files):
    with Rig(BOARDS[chip], "interface", USB_ONLY, {"boot.py": b""} | files) as rig:
        rig.run_until(lambda: rig.usb.received.data.endswith(b">>> "), 30e6, 100_000)
        return rig.usb.received.data.decode(errors="replace").partition("MicroPython v")[0]


@pytest.mark.parametrize("line_numbers", [False, True])
def test_an_error_in_code_that_stays_in_ram_leads_to_its_line(chip, line_numbers):
    settings = USB_ONLY | {"line_numbers": line_numbers}
    with Rig(BOARDS[chip], "interface", settings, {"boot.py": FAILING_WATCHDOG}) as rig:
        rig.run(4e6)
        traceback = rig.status()["ports"]["supervisor"]["last_error"]
    print(traceback)
    line = line_of("hardware.system", "self._watchdog.feed()")
    found = re.search(
        r'"hardware.system", (.*), in System.feed_watchdog\n  File "boot.py"', traceback
    )
    assert found[1] in (f"line {line}", not line_numbers and f"lines {line - 1} to {line}")
    assert re.findall(r", in (\S+)", traceback)[:2] == ["Hub._take_turns", "Supervisor.housekeep"]


def test_an_error_before_the_hub_runs_is_printed_in_the_sources_terms(chip):
    printed = until_the_prompt(chip, {"board.json": b'{"app": "interface", "settings": 5}'})
    print(printed)
    line = line_of("context", "_find_psram(self.settings)")
    assert f'File "context", line {line}, in Context.__init__' in printed


def test_the_library_takes_keywords_and_has_its_lines(chip):
    failing = "from gleislink.mx1.messages import encode\nencode('no such message')"
    text = f"print('begun')\n{program('esp32')}\n{failing}"
    printed = until_the_prompt(chip, {"main.py": text.encode()}).partition("begun")[2]
    outcomes, _, traceback = printed.partition("Traceback")
    assert_all_taken(outcomes)
    assert re.search(r'File "messages", line \d\d\d, in encode', traceback), traceback
