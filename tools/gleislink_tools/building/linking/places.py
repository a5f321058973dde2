"""Line numbers for code that stays in RAM, in the bytes that its blocks of the heap have to spare.

A function is cut into as many stretches as those bytes can tell apart, often one a statement. In
place of lines, MicroPython counts the stretches of all functions of one name, and a table in flash
has the source's lines for each. The formats are those of MicroPython's py/bc.h.
"""

from collections import Counter
from itertools import groupby
from typing import NamedTuple

from gleislink_tools.building.linking.writing import Place
from gleislink_tools.building.mpy_file import Outline

BUILT_IN_NAMES = "?"  # a file has only their numbers, so they count as one name

_UNIT_BYTES = 16  # of the heap
_MORE = 0x80  # another byte of a number follows; or an entry for a line has two bytes
_SHORT_BYTES, _SHORT_LINES, _LONG_LINES = 31, 3, 2047  # the most that an entry can skip
_STRETCH_BYTES = (0, 12, 20, _SHORT_BYTES)  # tried in this order
_HAS_INNER = 4


def _number(value: int) -> bytes:
    groups = [value >> shift & 0x7F for shift in range(0, value.bit_length() or 1, 7)]
    return bytes([group | _MORE for group in reversed(groups[1:])] + groups[:1])


def _after_number(code: bytes, at: int) -> int:
    while code[at] & _MORE:
        at += 1
    return at + 1


def _entry(skipped_bytes: int, lines: int) -> bytes:
    """Only a function's first entry, which skips no bytes, may skip many lines."""
    if lines > _SHORT_LINES:
        step = min(lines, _LONG_LINES)
        rest = _entry(0, lines - step)
        return bytes([_MORE | step >> 4 & 0x70, step & 0xFF]) + rest
    whole, rest_bytes = divmod(skipped_bytes - 1, _SHORT_BYTES) if skipped_bytes else (0, -1)
    return bytes([_SHORT_BYTES] * whole + [lines << 5 | rest_bytes + 1] * (lines > 0))


class Function:
    def __init__(self, code: bytes) -> None:
        sizes_at = _after_number(code, 0)
        names_at = _after_number(code, sizes_at)
        self._signature = code[:sizes_at]
        positional, keywords = code[0] & 3, 0
        for count, byte in enumerate(code[1:sizes_at]):
            positional |= (byte & 4) << count
            keywords |= (byte >> 3 & 1) << count
        self._cells = info_bytes = 0
        for count, byte in enumerate(code[sizes_at:names_at]):
            self._cells |= (byte & 1) << count
            info_bytes |= (byte >> 1 & 0x3F) << 6 * count
        at, self.name_index = _after_number(code, names_at), 0
        for byte in code[names_at:at]:
            self.name_index = self.name_index << 7 | byte & 0x7F
        for _ in range(positional + keywords):
            at = _after_number(code, at)
        self._names, self._rest = code[names_at:at], code[names_at + info_bytes :]
        self.lines = {0: 1}  # by the offset at which each begins
        entries, offset, line = iter(code[at : names_at + info_bytes]), 0, 1
        for byte in entries:
            offset += byte & (0x0F if byte & _MORE else 0x1F)
            step = byte << 4 & 0x700 | next(entries) if byte & _MORE else byte >> 5
            if step:
                self.lines[offset] = line = line + step

    def code(self, first: int = 1, cuts: tuple[int, ...] = ()) -> bytes:
        """It begins on the line `first`, and is one further from each of these offsets on."""
        info = self._names + _entry(0, first - 1)
        for before, cut in zip((0, *cuts), cuts, strict=False):
            info += _entry(cut - before, 1)
        sizes, info_bytes, cells = bytearray(), len(info), self._cells
        while info_bytes or cells:
            sizes.append(_MORE | (info_bytes & 0x3F) << 1 | cells & 1)
            info_bytes, cells = info_bytes >> 6, cells >> 1
        sizes[-1] ^= _MORE
        return self._signature + sizes + info + self._rest

    def spare_bytes(self) -> int:
        return -len(self.code()) % _UNIT_BYTES

    def finest_cuts(self, first: int) -> tuple[int, ...]:
        """Those that take no further block. If need be, the function's end is one long stretch."""
        room_bytes = -(-len(self.code(first)) // _UNIT_BYTES) * _UNIT_BYTES
        offsets = [*self.lines, len(self._rest)]
        for stretch_bytes in _STRETCH_BYTES:
            cuts = [0]
            for offset, following in zip(offsets[1:], offsets[2:], strict=False):
                cuts += [offset] * (following - cuts[-1] > stretch_bytes)
            if len(self.code(first, tuple(cuts[1:]))) <= room_bytes:
                break
        while len(self.code(first, tuple(cuts[1:]))) > room_bytes:
            cuts.pop()
        return tuple(cuts[1:])


class Thinned(NamedTuple):
    mpy: bytes
    table: str  # a row a function: name, first number, module, title, each stretch's lines


def _stretches(function: Function, cuts: tuple[int, ...], places: list[Place]) -> list[str]:
    """Module and title, and then the lines; nothing for a function that the linker has added."""
    found: list[list[Place]] = [[]]
    for offset, line in function.lines.items():
        found += [[]] * (offset in cuts)
        found[-1] += [places[line - 1]] * (places[line - 1].line > 0)
    owners = [place[:2] for stretch in found for place in stretch]
    if len(set(owners)) != 1:  # or it is the statements of a class, or of the whole chunk
        return []
    lines = [sorted({place.line for place in stretch}) for stretch in found]
    ends = [each[:1] + each[1:][-1:] or [0] for each in lines]
    return [*owners[0], *("-".join(map(str, each)) for each in ends)]


def table_of_lines(places: list[Place]) -> str:
    """For code that keeps its lines. A row has module, title, and the step to each source line.

    `=` repeats the module. A step is a digit, a word with a sign, or a dot for the linker's lines.
    """
    rows, last_module, last_line = [], "", 0
    for (module, title), run in groupby(places, lambda place: place[:2]):
        steps = ""
        for place in run:
            step, last_line = place.line - last_line, place.line or last_line
            steps += "." if not place.line else str(step) if 0 <= step <= 9 else f" {step:+d} "
        rows.append(" ".join(["=" if module == last_module else module, title, *steps.split()]))
        last_module = module
    return "".join(row + "\n" for row in rows)


def thinned(mpy: bytes, places: list[Place]) -> Thinned:
    """`mpy` has its line numbers, and `places` has the origin of each of those lines."""
    outline = Outline(mpy)
    parts = [
        part for part in (outline.code, *outline.code.descendants()) if part.kind == "bytecode"
    ]
    functions = {part: Function(mpy[part.at : part.at + part.size_bytes]) for part in parts}
    names = {
        part: outline.name_table[function.name_index].decode() or BUILT_IN_NAMES
        for part, function in functions.items()
    }
    # The linker's own functions share the number 1, which takes no byte. Their rows have only the
    # name, which would otherwise pass for a built-in one.
    codes = {part: f.code() for part, f in functions.items() if not _stretches(f, (), places)}
    counts = Counter({names[part]: 1 for part in codes})
    rows = [f"{name} 1\n" for name in counts]
    # Low numbers take fewer bytes, so they go to the functions that have few to spare.
    for part in sorted(parts, key=lambda part: functions[part].spare_bytes()):
        if part not in codes:
            function, first = functions[part], counts[names[part]] + 1
            cuts = function.finest_cuts(first)
            rows.append(f"{names[part]} {first} {' '.join(_stretches(function, cuts, places))}\n")
            codes[part] = function.code(first, cuts)
            counts[names[part]] += 1 + len(cuts)
    content = bytearray(mpy)
    for part in reversed(parts):
        header = _number(len(codes[part]) << 3 | _HAS_INNER * bool(part.inner))
        content[part.header_at : part.at + part.size_bytes] = header + codes[part]
    return Thinned(bytes(content), "".join(rows))
