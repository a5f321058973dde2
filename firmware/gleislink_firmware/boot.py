"""Starts the app that board.json names, and keeps it running."""

import asyncio
import json
import sys

from gleislink.heap import limit_heap
from gleislink_firmware.compat import format_error
from gleislink_firmware.loading import grow_name_pool, in_source_terms, load, unload, unload_all

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.context import Context

# An ESP32's heap after its first step. The next would take all that the radio has.
CLASSIC_HEAP_BYTES, HEAP_BYTES = 112_000, 128_000
_WHOLE_WORDS = 2250
_WHOLE_WORDS_IF_CRAMPED = 400  # with more, starting would outgrow the heap
# Beginnings of module names. What is needed again after all is simply loaded again.
# They are one text, since the build would ship and count a module that a text of its own names.
_ONLY_FOR_STARTING = (
    "apps. hardware.can hardware.clock_rp2 services.cs2_services settings.keys."
    " settings.lists settings.rules"
)


def _note_task(context: "Context", event: "dict[str, Any]") -> None:
    """asyncio would print the error of a task that nobody awaits, amid USB's records."""
    error, hub = event.get("exception"), context.hub
    hub.log.add("a task failed: %r" % (error or event["message"]))
    if error and hub.on_crash:
        hub.on_crash("task", error)


def _unload_starters() -> None:
    unload("gleislink.text")
    unload_all(tuple("gleislink_firmware." + name for name in _ONLY_FOR_STARTING.split()))


async def serve(context: "Context") -> None:
    """Run until the hub is told to stop.

    An app's module has two functions that list firmware modules: first_ports(context), for what
    moves frames and starts at once, and later_ports(context), loaded between the hub's turns.
    """
    asyncio.get_event_loop().set_exception_handler(lambda _, event: _note_task(context, event))
    # Loading riddles the heap with small holes. This keeps one piece whole for afterwards.
    words = 0
    if sys.platform == "esp32":
        is_can = context.settings["station"] == "gleisbox"
        words = _WHOLE_WORDS if is_can else _WHOLE_WORDS_IF_CRAMPED
    kept_whole = [0] * words
    running = await _start_ports(context)
    kept_whole.clear()
    _unload_starters()
    if sys.platform == "rp2" and context.port("wifi") and context.board["app"] == "interface":
        context.settings.after_lookup = _unload_starters
        for _ in grow_name_pool():
            await asyncio.sleep(0.001)
    context.ready = True
    context.system.announce_ready(context)
    await running


async def _start_ports(context: "Context") -> "asyncio.Task[None]":
    """Apart from serve(), whose frame lasts, and would keep the app's module on the heap."""
    app = load("gleislink_firmware." + context.board.get("starts", "apps." + context.board["app"]))
    for module in app.first_ports(context):
        context.add(module)
    if sys.platform in ("rp2", "esp32") and not getattr(context.port("usb"), "console", None):
        load("micropython").kbd_intr(3)  # main.py took Ctrl-C away; it is the only way in now
        context.system.leave_to_repl()  # or the watchdog would cut the repair short
    running = asyncio.create_task(context.hub.run())
    await asyncio.sleep(0)  # what has come meanwhile goes out before anything more is loaded
    if sys.platform == "rp2" and context.board["app"] == "interface":
        context.add("internals.flash_rp2")
    for module in app.later_ports(context):
        await asyncio.sleep(0.001)
        if context.hub.running:
            context.add(module)
    return running


def _board_in(folder: str) -> "dict[str, Any]":
    """Apart from main(), whose frame lasts, and would keep the file's 1 kB buffer."""
    with open(folder + "/board.json") as file:
        return json.load(file)


def _context_in(folder: str) -> "Context":
    board = _board_in(folder)
    if sys.platform == "rp2":
        clock = load("gleislink_firmware.hardware.clock_rp2")
        wants_speed = board["app"] != "throttle"  # which has a battery to spare
        if wants_speed:
            clock.start_early(folder + "/settings.json")
    context = load("gleislink_firmware.context").Context(board, folder)
    if sys.platform == "rp2":
        clock.set_fast(wants_speed and context.settings["fast_clock"])
    return context


def main(folder: str = "", heap_bytes: int = 0) -> None:
    """`heap_bytes` is the size of an ESP32's heap, if main.py has chosen one."""
    try:
        context = _context_in(folder)
    except Exception as error:
        if sys.platform != "esp32":
            raise
        print(in_source_terms(format_error(error)))  # a linked app's own names say nothing
        return
    unload("gleislink.text")  # it has read the settings
    if sys.platform == "esp32":  # where each use of a setting knows its default
        _unload_starters()
    if sys.platform == "esp32" and context.settings["wifi.mode"] != "off":
        # The radio needs memory that Python's heap, once it has grown, would not give back.
        load("network").WLAN()
        if not context.settings["psram"]:
            is_classic = context.board["chip"] == "esp32"
            limit_heap(heap_bytes or (CLASSIC_HEAP_BYTES if is_classic else HEAP_BYTES))
    elif sys.platform == "rp2" and context.board["wifi"]:
        context.system.load_radio()
    supervisor = context.add("services.supervisor")
    try:
        asyncio.run(serve(context))
    except Exception as error:
        supervisor.note_crash("hub", error)
        supervisor.store_crash()
        context.reboot_wanted = True
    if context.reboot_wanted:
        context.system.reboot()
    else:
        context.system.leave_to_repl()
