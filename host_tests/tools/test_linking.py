"""A linked program does what its sources do, under MicroPython, and leaves out what it can."""

import ast
import os
import re
import subprocess
import textwrap
from pathlib import Path

import pytest

from gleislink.errors import GleislinkError
from gleislink_tools.building import compiling
from gleislink_tools.building.file_system import write_files
from gleislink_tools.building.folding import fold
from gleislink_tools.building.linking.linker import link
from gleislink_tools.building.linking.stock_names import names_in, stock_names
from gleislink_tools.building.modules import source_of
from host_tests.micropython import require_micropython

REAL = ("gleislink", "gleislink.heap", "gleislink.viper", "gleislink_firmware.loading")
RUNTIME = Path(compiling.__file__).parent / "on_board" / "linked.py"
PADDING = "; ".join(f"self.spare_{n} = [{n}]" for n in range(9))  # large enough to stay in flash

SOURCES = {
    "boot": """
        import sys, io
        from gleislink_firmware import shapes
        from gleislink_firmware.loading import in_source_terms, is_loaded, load, modules_in
        from gleislink_firmware.loading import unload, unload_all
        from gleislink_firmware.shapes import Box, Tag, count

        _TOOL = "gleislink_firmware.links.tool"

        def _through(module):
            return module.doubled(4)

        def main():
            box, tag = Box(3), Tag()
            print(box.area(), box.label, tag.word, tag.again(), box.on_its_side(factor=2))
            print(getattr(box, "_do_" + "turn")(), hasattr(tag, "area"), _through(shapes))
            print([count() for count_of in range(2)], [count for count in "ab"], count())
            tag.visitor = "guest"
            box.visitor = "other"
            print(tag.visitor, tag.word, box.visitor, box.area(), shapes.GREETING)
            for _ in range(2):
                print(is_loaded(_TOOL), load(_TOOL).use(box), is_loaded(_TOOL))
                unload(_TOOL)
            port = load("gleislink_firmware.links.port").create("x")
            print(port.told, port.spare_8, type(port)("y").told, load(_TOOL).use(box))
            unload_all(("gleislink_firmware.links.t",))
            print(is_loaded(_TOOL), sorted(modules_in("gleislink_firmware.links")))
            try:
                load("gleislink_firmware.absent")
            except ImportError:
                print("absent")
            try:
                box.volume()
            except Exception:
                print("abstract")
            try:
                box.tip()
            except ValueError as error:
                print(error)
            try:
                type(port)(None)
            except Exception as error:
                print(repr(error))
                text = io.StringIO()
                sys.print_exception(error, text)
                print("---", in_source_terms(text.getvalue()))
        """,
    "shapes": """
        GREETING = "a text that is longer than a name"
        _calls = 0

        def count():
            global _calls
            _calls += 1
            return _calls

        def doubled(value):
            def inner():
                nonlocal value
                value *= 2
            inner()
            return value

        def never_called():
            return "dead function"

        class Shape:
            label = "shape"
            def __init__(self, side):
                self._side = side
            def area(self):
                return self._side * self._side

        class Box(Shape):
            def __init__(self, side):
                super().__init__(side)
                self._height = count()
            def area(self):
                return super().area() + self._height
            def on_its_side(self, factor=1):
                return self._height * factor
            def _do_turn(self):
                return "turned"
            def weight(self):
                return "only the tool asks"
            def tip(self):
                raise ValueError("a %s cannot be tipped över" % self.label)
            def volume(self):
                raise NotImplementedError
            def unused(self):
                return "dead method"

        class Tag:
            def __init__(self):
                self.word = "tag"
            def once(self):
                return self.word
            again = once
        """,
    "tables": """
        seen = []

        def note():
            seen.append(0)
            return len(seen)
        """,
    "hub.port": """
        class Port:
            def __init__(self):
                self.told = "base"
        """,
    "links.tool": """
        from gleislink_firmware.tables import note

        def use(box):
            from gleislink_firmware import shapes
            from gleislink_firmware.shapes import count as next_number
            return box.weight(), note(), shapes.doubled(next_number())
        """,
    "links.port": f"""
        from gleislink_firmware.hub.port import Port

        class WordError(Exception):
            pass

        def _helper():
            return "a_helper_of_the_start"

        class Speaker(Port):
            def __init__(self, word):
                super().__init__()
                {PADDING}
                if word is None:
                    raise WordError("only while it starts")
                _helper()
                self.told += word

        def create(word):
            return Speaker(word + _FIRST.told)

        class Early(Port):
            def __init__(self):
                {PADDING}
                self.told = str(_FIRST_WORD)

        _FIRST_WORD = [1]
        _FIRST = Early()
        """,
}


def texts_of(sources):
    texts = {f"gleislink_firmware.{name}": textwrap.dedent(text) for name, text in sources.items()}
    texts |= {f"gleislink_firmware{inner}.__init__": "" for inner in ("", ".hub", ".links")}
    for name in REAL:
        path = source_of(name)
        texts[name + ".__init__" * (path.stem == "__init__")] = path.read_text("utf-8")
    return texts


def linked(sources, with_lines=True):
    trees = {name: ast.parse(text) for name, text in texts_of(sources).items()}
    trees["gleislink.linked"] = ast.parse(RUNTIME.read_bytes())
    fold(trees, "linux")
    runtime = trees.pop("gleislink.linked")
    return link(
        trees,
        runtime,
        [],
        (),
        lambda name, text: compiling.compile_module(name, text, "esp32", True),
        with_lines,
    )


def printed(folder, files, module):
    write_files(files, folder)
    code = f"import vfs; vfs.mount(vfs.VfsPosix('lib'), '/lib'); from {module} import main; main()"
    result = subprocess.run(
        [*require_micropython(), "-c", code],
        env={"MICROPYPATH": "/lib"},
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout.split("---")


@pytest.fixture(scope="module")
def program():
    return linked(SOURCES)


def test_it_prints_what_its_sources_print_and_a_traceback_names_their_lines(program, tmp_path):
    sources = {f"lib/{n.replace('.', '/')}.py": t.encode() for n, t in texts_of(SOURCES).items()}
    expected, _ = printed(tmp_path / "plain", sources, "gleislink_firmware.boot")
    output, traceback = printed(tmp_path / "linked", program.files, "gleislink_app")
    assert output == expected and "WordError" in output
    line = SOURCES["links.port"].partition("raise WordError")[0].count("\n") + 1
    assert f'File "links.port", line {line}, in Speaker.__init__\nWordError' in traceback
    line = SOURCES["boot"].partition("type(port)(None)")[0].count("\n") + 1
    assert f'File "boot", line {line}, in main\n' in traceback


def test_with_thinned_line_numbers_a_traceback_still_leads_to_the_lines(tmp_path):
    _, traceback = printed(tmp_path, linked(SOURCES, with_lines=False).files, "gleislink_app")
    place = r'File "links.port", lines? (\d+)(?: to (\d+))?, in Speaker.__init__\nWordError'
    found = re.search(place, traceback)
    first, last = int(found[1]), int(found[2] or found[1])
    line = SOURCES["links.port"].partition("raise WordError")[0].count("\n") + 1
    assert first <= line <= last < first + 8


def test_the_core_holds_only_what_every_start_needs(program):
    core, everything = program.pieces[0].mpy, b"".join(program.files.values())
    assert b"turned" in core and b"_height" not in everything.replace(b"spare", b"")
    assert b"dead function" not in everything and b"dead method" not in everything
    assert b"only the tool asks" in everything and b"only the tool asks" not in core
    lasting = b"".join(piece.mpy for piece in program.pieces)
    assert b"a_helper_of_the_start" in everything and b"a_helper_of_the_start" not in lasting
    assert b"cannot be tipped" in everything and b"cannot be tipped" not in lasting
    assert b"only while it starts" in everything and b"only while it starts" not in lasting


@pytest.mark.parametrize(
    "text, cause",
    [
        ("import sys\ndef main(): return sys.modules", "line 2, cannot be linked: use the func"),
        ("from gleislink import heap\ndef main(): heap.tidy_heap = 1", "assigns to a name in"),
        ("from gleislink import heap\ndef main(): heap.typo()", "gleislink.heap has no typo"),
    ],
)
def test_what_linking_would_break_is_refused(text, cause):
    with pytest.raises(GleislinkError, match=cause):
        linked({"boot": text})


def test_the_list_of_stock_names_covers_the_pinned_images():
    images = [os.environ[name] for name in os.environ if name.startswith("MICROPYTHON_ESP32")]
    if not images:
        pytest.skip("no stock image of an ESP32 is named; see docs/developers/testing.md")
    for image in images:
        assert {"readinto", "wait_for"} <= names_in(Path(image).read_bytes()) <= stock_names()
