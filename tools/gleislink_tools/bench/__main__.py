"""Prints the tables of docs/developers/performance.md, in Markdown."""

import argparse
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from gleislink.errors import GleislinkError
from gleislink_tools.bench import (
    decoding,
    esp32_boards,
    footprint,
    forwarding,
    handheld,
    m6021_bus,
    memory,
    profiles,
    saving,
    serial_lines,
    sniffer,
)
from gleislink_tools.bench.case import Result
from gleislink_tools.bench.kernels import kernel_times_us
from gleislink_tools.bench.sweep import CAN_COPY
from gleislink_tools.boards import load_board
from gleislink_tools.building.stock_image import stock_image
from gleislink_tools.emulator.esp32.chip import what_is_missing
from gleislink_tools.emulator.pico import BOARD
from gleislink_tools.emulator.processor import compiled_core
from gleislink_tools.emulator.shipped import shipped_files

_GROUPS = (
    forwarding,
    saving,
    serial_lines,
    m6021_bus,
    handheld,
    footprint,
    memory,
    sniffer,
    decoding,
    esp32_boards,
)
CASES = {case.name: case for group in _GROUPS for case in group.CASES}
_PICO = "rp2040"


def _note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _what_is_missing(chip: str) -> str:
    if chip != _PICO:
        return what_is_missing(chip)
    try:
        stock_image(load_board(BOARD))
    except (GleislinkError, OSError) as error:
        return f"set MICROPYTHON_UF2 to a stock image for the Pico W ({error})"
    return "" if compiled_core() else "the Pico's flash cache is modelled in C, and there is no cc"


def _attempt(measure: Callable[[], Result]) -> Result:
    try:
        return measure()
    except (TimeoutError, RuntimeError, GleislinkError) as error:
        _note(f"  {error}")
        return Result("did not finish", False)


def _row(name: str, with_baseline: bool) -> tuple[str, bool]:
    """Or a whole table. The second value is False for a missed target."""
    if name in _TABLES:
        table = _attempt(lambda: Result(_TABLES[name](), True))
        return "\n" + table.text, table.met
    case, started_s = CASES[name], time.monotonic()
    result = _attempt(case.measure)
    plain = _attempt(case.measure_baseline).text if with_baseline and case.measure_baseline else ""
    _note(f"{name}: {result.text} ({time.monotonic() - started_s:.0f} s)")
    met = result.met or not case.target
    verdict = ("met" if met else "**missed**") if case.target else ""
    return f"| {case.title} | {case.target} | {result.text} | {verdict} | {plain} |", met


def _kernel_table() -> str:
    lines = ["| Kernel | Viper | Bytecode | Gain |", "|---|---|---|---|"]
    for name, (viper_us, bytecode_us) in kernel_times_us().items():
        gain = bytecode_us / viper_us
        lines.append(f"| {name} | {viper_us:.0f} µs | {bytecode_us:.0f} µs | {gain:.0f} × |")
    return "\n".join(lines)


_TABLES: dict[str, Callable[[], str]] = {**profiles.TABLES, "kernels": _kernel_table}


def _rows(names: list[str], with_baseline: bool, jobs: int) -> list[tuple[str, bool]]:
    """Only the Pico's time is wholly emulated, so the other cases have the PC to themselves."""
    row = partial(_row, with_baseline=with_baseline)
    alone = {case.name for group in (decoding, esp32_boards) for case in group.CASES}
    shared = [name for name in names if name not in alone] if CAN_COPY and jobs > 1 else []
    rows = {}
    if len(shared) > 1:
        shipped_files()  # so that it is compiled once
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("fork")) as pool:
            rows = dict(zip(shared, pool.map(row, shared), strict=True))
    return [rows.get(name) or row(name) for name in names]


def main(arguments: list[str] | None = None) -> int:
    known = [*CASES, *_TABLES]
    parser = argparse.ArgumentParser(prog="python -m gleislink_tools.bench", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"all by default: {', '.join(known)}")
    parser.add_argument("--no-baseline", action="store_true", help="leave out the plain gateway")
    parser.add_argument("--strict", action="store_true", help="exit with 1 if a target is missed")
    parser.add_argument(
        "--jobs", type=int, default=os.cpu_count() or 1, help="cases at once; default: cores"
    )
    options = parser.parse_args(arguments)
    names = options.cases or known
    for name in set(names) - set(known):
        parser.error(f"there is no case {name}; choose from {', '.join(known)}")
    chips = {name: CASES[name].chip if name in CASES else _PICO for name in names}
    missing = {chip: why for chip in set(chips.values()) if (why := _what_is_missing(chip))}
    for why in missing.values():
        _note(f"skipped: {why}")
    names = sorted((n for n in names if chips[n] not in missing), key=lambda n: n in _TABLES)
    if not names:
        return int(options.strict)
    rows = _rows(names, not options.no_baseline, options.jobs)
    if names[0] in CASES:
        print("| Case | Target | Measured | | Plain bytecode |", "|---|---|---|---|---|", sep="\n")
    print("\n".join(line for line, _ in rows))
    return int(options.strict and not (all(met for _, met in rows) and not missing))


if __name__ == "__main__":
    sys.exit(main())
