"""Gives an ESP32's heap the size that leaves ESP-IDF's its share.

MicroPython adds as much as the heap has, or as one request needs, or as ESP-IDF has in one piece.
So a long list makes that step larger. To make it smaller, the stacks of two waiting threads cut
ESP-IDF's piece in three, and the first ends.
"""

from gleislink_firmware.context import WITH_PSRAM_BYTES
from gleislink_firmware.settings.keys.general import STATIONS
from gleislink_tools.building.budget import ROOM, more_heap_bytes
from gleislink_tools.building.compiling import compile_module

_MODULE = "gleislink_heap"  # apart from main.py, which stays in RAM
_SIZING = """
import _thread, gc, time

size = {first_size}
try:
    with open("/settings.json", "rb") as file:
        for line in file:
            for name, value in {sizes}:
                if b'"station"' in line and name in line:
                    size = value
except OSError:
    pass
held = None
if size != {step} and gc.mem_free() < {with_psram}:
    locks = []
    for value in (size, {wedge}) if size < {step} else ():
        locks.append(_thread.allocate_lock())
        locks[-1].acquire()
        _thread.stack_size(value)
        _thread.start_new_thread(locks[-1].acquire, ())
    if locks:
        locks[0].release()
        time.sleep_ms(20)
    line = [0] * {half_step_words}  # so that the next does not fit beside it
    held = [0] * (size // (4 if size > {step} else 5))
    held.clear()  # it keeps its place, and with two blocks that part does not count as empty
    held.extend([0] * 8)
    if locks:
        locks[1].release()
        time.sleep_ms(20)
    _thread.stack_size(0)
    line = None
    gc.collect()
    gc.threshold({garbage})  # or what stays would be strewn over all of it
"""
_IMPORT = f"""import gc
import sys

from {_MODULE} import held, size

del sys.modules["{_MODULE}"]
""".encode()
_WEDGE_BYTES = 30_000  # more than any of ESP-IDF's other pieces has
_GARBAGE_BYTES = 10_000
_WORD_BYTES = 4


def with_heap_size(main: bytes, chip: str, app: str) -> dict[str, bytes]:
    """main.py, and what it needs. The board reads the station, since `config` can change it."""
    step_bytes = ROOM[chip].heap_bytes // 2 if chip in ROOM else 0
    sizes = {station: step_bytes + more_heap_bytes(chip, app, station) for station in STATIONS}
    if set(sizes.values()) == {step_bytes}:
        return {"main.py": main}
    text = _SIZING.format(
        first_size=sizes.pop(STATIONS[0]),
        sizes=tuple((f'"{station}"'.encode(), size) for station, size in sizes.items()),
        step=step_bytes,
        half_step_words=step_bytes // 2 // _WORD_BYTES,
        wedge=_WEDGE_BYTES,
        with_psram=WITH_PSRAM_BYTES,
        garbage=_GARBAGE_BYTES,
    )
    main = main.replace(b"import gc\n", _IMPORT)
    return {
        f"lib/{_MODULE}.mpy": compile_module(_MODULE, text, chip),
        "main.py": main.replace(b"\nmain()", b'\nmain("", %d + size)' % step_bytes),
    }
