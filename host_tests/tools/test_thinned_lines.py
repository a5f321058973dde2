"""Thinned line numbers take no heap, and lead to the statement's line."""

from gleislink_tools.building.compiling import compile_module
from gleislink_tools.building.linking.places import BUILT_IN_NAMES, Function, thinned
from gleislink_tools.building.linking.writing import Place
from gleislink_tools.building.modules import source_of
from gleislink_tools.building.mpy_file import Outline

TEXT = source_of("gleislink_firmware.roster.writing").read_text("utf-8")


def codes(mpy):
    return [mpy[part.at : part.at + part.size_bytes] for part in Outline(mpy).code.descendants()]


def test_every_statement_lies_in_its_stretch_and_hardly_a_function_takes_another_block():
    bare, full = (compile_module("writing", TEXT, "esp32", lines) for lines in (False, True))
    mpy, table = thinned(full, [Place("m", "f", line) for line in range(1, 1000)])
    stretches = {
        (name, int(first) + index): [int(line) for line in lines.split("-")]
        for name, first, *words in map(str.split, table.splitlines())
        for index, lines in enumerate(words[2:])
    }
    names, widths = Outline(mpy).name_table, []
    for before, after in zip(*(map(Function, codes(each)) for each in (full, mpy)), strict=True):
        assert before.code() == after.code()
        name = names[after.name_index].decode() or BUILT_IN_NAMES
        for offset, line in before.lines.items():
            number = after.lines[max(start for start in after.lines if start <= offset)]
            lines = stretches[name, number]
            assert lines[0] <= line <= lines[-1]
            widths.append(lines[-1] - lines[0] + 1)
    assert [Function(code).code() for code in codes(full)] == codes(bare)
    assert sorted(widths)[len(widths) // 2] <= 4
    blocks = [sum(-(-len(code) // 16) for code in codes(each)) for each in (bare, mpy, full)]
    assert blocks[1] <= blocks[0] + 1 < blocks[2] - 10
