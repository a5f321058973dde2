"""Turns an app's sources into a board's lib/ folder; docs/developers/memory.md tells why so."""

import ast
import pickle
import subprocess
import tempfile
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

import mpy_cross

from gleislink.errors import GleislinkError
from gleislink_tools.boards import ARCHITECTURES
from gleislink_tools.building.demoting import DEMOTED, demote_viper, drop_native_decorators
from gleislink_tools.building.facts import write_facts
from gleislink_tools.building.folding import Trees, fold, nodes_in, on_source_lines
from gleislink_tools.building.linking.linker import Linked, link
from gleislink_tools.building.miscompiles import refuse_miscompiled
from gleislink_tools.building.modules import FIRMWARE, IN_PLACE, brought_by, chosen_by_settings
from gleislink_tools.building.mpy_file import Outline, respelled
from gleislink_tools.building.packing import Spelling, indexed_paths, pack
from gleislink_tools.building.renaming import shorten_names
from gleislink_tools.building.routes import BYTECODE, WITH_VIPER, as_one_function
from gleislink_tools.building.sizes import resize_tables
from gleislink_tools.building.spelling import (
    LOADING,
    SHORT_NAMES,
    Flattener,
    imported_as,
    short_spelling,
    source_names,
)
from gleislink_tools.building.start_up import Brings, always_loaded
from gleislink_tools.building.trimming import inline_private_texts, trim

_ON_BOARD = Path(__file__).parent / "on_board"
_PARSING = threading.Lock()  # ast.parse() in two threads at once can fail on CPython 3.11
_RP2040 = "rp2040"
_SPELLING = "gleislink.spelling"
_SHORT_LOADING = f"{FIRMWARE}.short_loading"
_RUNTIME = "gleislink.linked"
_NAMES_OF_ANY_MODULE = 2  # its file's, and <module>
_MOUNT_POINTS = {"gleislink": "/gl", FIRMWARE: "/fw"}

_FINDING_THE_PACK = (
    *(f"{package}.__init__" for package in _MOUNT_POINTS),
    *("gleislink.heap", "gleislink.pack"),
)
_INTERNALS = f"{FIRMWARE}.internals.__init__"
_OF_ONE_SPELLING = (*_FINDING_THE_PACK, _INTERNALS, IN_PLACE, _SPELLING)
_LOADER = ("gleislink.pack", _SPELLING, _INTERNALS, IN_PLACE)
# The hub, and where flash is ample the CAN drivers, stay in files whose size can be seen.
_LOOSE = (*_FINDING_THE_PACK, f"{FIRMWARE}.hub.hub", f"{FIRMWARE}.hub.journal")
_LOOSE_ON_ESP32 = (
    *(f"{FIRMWARE}.hub.{name}" for name in ("commands", "layout")),
    *(f"{FIRMWARE}.drivers.{name}" for name in ("can", "mcp2515", "twai*")),
)
_SELDOM_LOADED = ("stations/", "mx1", "dimax", "m6021", "upkeep", "keys/", "passthrough", "route")
_LOADED_AT_START = tuple(  # by name, so that few modules import them
    "short_loading .boot .interface .stations .gleisbox .supervisor cs2_services .waker .wifi"
    " keys.general usb_cs2 .identity".split()
)
# Interrupts, bit timing and a frame's way must not wait for the flash cache.
_VIPER_IN_RAM = tuple(
    f"{FIRMWARE}.{start}"
    for start in (
        *("drivers.", "hardware.serial_tap", "sniffer.", "hub.hub", "hub.journal"),
        *("links.record_stream", "links.usb_cs2", "stations.gleisbox"),
        *("internals.usb_rp2", "internals.tcp_rp2", "hub.contacts"),
    )
)


class Compiled(NamedTuple):
    modules: dict[str, bytes]  # .mpy files by module name
    in_place: dict[str, tuple[str, ...]]  # the kinds of each module's parts that stay in flash
    brings: Brings
    linked: Linked | None = None  # what runs, if these modules serve only as a library
    spelling: Spelling | None = None

    def _by_path(self) -> dict[str, bytes]:
        return {path_of(m): mpy for m, mpy in self.modules.items() if not _is_bare(m, mpy)}

    def paths_by_short_name(self) -> dict[str, str]:
        return dict(zip(SHORT_NAMES, indexed_paths(self._by_path()), strict=False))

    def files(self) -> dict[str, bytes]:
        by_path = self._by_path()
        patterns = _LOOSE if self.spelling else _LOOSE + _LOOSE_ON_ESP32
        loose = {path_of(module) for module in self.modules if _is_loose(module, patterns)}
        in_place = {path_of(name): kinds for name, kinds in self.in_place.items()}
        return pack(by_path, loose, in_place, self.spelling) | (
            self.linked.files if self.linked else {}
        )


def path_of(module: str) -> str:
    return f"lib/{module.replace('.', '/')}.mpy"


def _is_bare(module: str, mpy: bytes) -> bool:
    """A package is found without an empty __init__, and sooner."""
    return module.endswith(".__init__") and Outline(mpy).name_count <= _NAMES_OF_ANY_MODULE


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] in _MOUNT_POINTS


def _is_loose(module: str, patterns: tuple[str, ...]) -> bool:
    return not _is_ours(module) or any(fnmatch(module, pattern) for pattern in patterns)


def parsed(sources: dict[str, Path]) -> Trees:
    return {
        module + ".__init__" * (source.stem == "__init__"): ast.parse(source.read_bytes(), source)
        for module, source in sources.items()
    }


def compile_module(
    module: str, text: str, chip: str, with_lines: bool = False, shown_as: str = ""
) -> bytes:
    """Without line numbers, a traceback names only the module and the function."""
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder) / "in.py", Path(folder) / "out.mpy"
        source.write_text(text, encoding="utf-8")
        name = shown_as or imported_as(module).rpartition(".")[2]
        level = "-O2" if with_lines else "-O3"
        options = [f"-march={ARCHITECTURES[chip]}", level, "-s", name, "-o", str(output)]
        compiler = mpy_cross.run(
            *options, str(source), stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        complaint = " ".join(compiler.communicate()[0].decode(errors="replace").split())
        if compiler.returncode:
            raise GleislinkError(f"{module} does not compile for {chip}: {complaint}")
        mpy = output.read_bytes()
    with _PARSING:
        refuse_miscompiled(module, text, mpy, ARCHITECTURES[chip])
    return mpy


def _left_in_flash(module: str, tree: ast.Module) -> tuple[str, ...]:
    has_code = any(isinstance(node, (ast.FunctionDef, ast.Tuple)) for node in nodes_in(tree))
    if not has_code or not _is_ours(module) or module in (*_FINDING_THE_PACK, _INTERNALS):
        return ()
    return BYTECODE if module.startswith(_VIPER_IN_RAM) else WITH_VIPER


def _linked(
    trees: Trees, runtime: ast.Module, brings: Brings, chip: str, app: str, all_lines: bool
) -> Linked:
    del trees["gleislink.pack"]

    def compiled(name: str, text: str) -> bytes:
        return compile_module(name, text, chip, True)

    named, always = chosen_by_settings(app), always_loaded(app, brings)
    return link(trees, runtime, named, always, compiled, all_lines)


def _compile_all(
    trees: Trees, chip: str, in_place: dict[str, tuple[str, ...]], shown_as: dict[str, str]
) -> dict[str, bytes]:
    def compiled(module: str) -> bytes:
        tree = trees[module]
        with _PARSING:
            if in_place.get(module):
                tree = as_one_function(tree, module == IN_PLACE)
            text = on_source_lines(tree)
        return compile_module(module, text, chip, True, shown_as.get(module, ""))

    with ThreadPoolExecutor() as pool:
        return dict(zip(trees, pool.map(compiled, trees), strict=True))


def _likeliest_first(needs: dict[str, list[str]]) -> list[str]:
    """The paths, by a guess at whether a running board has the module."""
    importers = Counter(module for each in needs.values() for module in each)

    def rank(path: str) -> tuple[bool, bool, int]:
        module = imported_as(path.removeprefix("lib/").removesuffix(".mpy").replace("/", "."))
        is_seldom = any(word in path for word in _SELDOM_LOADED)
        return not module.endswith(_LOADED_AT_START), is_seldom, -importers[module]

    return sorted(needs, key=rank)


def _from_flash(trees: Trees, brings: Brings) -> Compiled:
    unchanged = [m for m in trees if m in _OF_ONE_SPELLING or not _is_ours(m)]
    sources = source_names([module for module in trees if module not in unchanged])
    flattener = Flattener(filter(_is_ours, trees), unchanged)
    needs = {path_of(module): flattener.flatten(module, trees[module]) for module in sources}
    texts = set().union(*(trim(trees[module], module) for module in sources))
    in_place = {module: _left_in_flash(module, tree) for module, tree in trees.items()}
    # The mark keeps a file's name apart from a variable's, which may be spelled otherwise.
    marked = {module: "?" + name for module, name in sources.items()}
    modules = _compile_all(trees, _RP2040, in_place, marked)
    names_of = {m: {name.decode() for name in Outline(mpy).names} for m, mpy in modules.items()}
    full_names = flattener.full_names() | {marked[m]: f"{name}.py" for m, name in sources.items()}
    modules = {module: respelled(mpy, full_names) for module, mpy in modules.items()}
    paths = {
        module: path_of(module) for module in sources if not _is_bare(module, modules[module])
    }
    indexed = indexed_paths([path_of(m) for m, mpy in modules.items() if not _is_bare(m, mpy)])
    likely = _likeliest_first(needs)
    preferred = [SHORT_NAMES[indexed.index(path)] for path in likely if path in indexed]
    spelling = Spelling(
        short_spelling(trees, names_of, unchanged, texts, preferred),
        {imported_as(m): path for m, path in paths.items()} | {LOADING: paths[_SHORT_LOADING]},
        {path: f"{sources[module]}.py" for module, path in paths.items()},
        needs,
        [path for path in reversed(likely) if "drivers/" not in path and "internals/" not in path],
    )
    return Compiled(modules, in_place, brings, spelling=spelling)


def compile_modules(
    trees: Trees, chip: str, linked_app: str = "", all_lines: bool = False
) -> Compiled:
    """Uses up `trees`. An app that is not linked runs its modules, on an RP2040 from flash.

    A linked app's code that stays in RAM has only coarse line numbers, unless `all_lines`.
    """
    from_flash = chip == _RP2040 and not linked_app
    if linked_app or chip != _RP2040:
        drop_native_decorators(trees)
        demote_viper(trees, DEMOTED.get(linked_app, DEMOTED.get(chip, ())))
        resize_tables(trees, linked_app)
    write_facts(trees, {"chip": chip, "app": linked_app} if linked_app else {"chip": chip})
    trees |= parsed({"gleislink.pack": _ON_BOARD / "pack.py"})
    if from_flash:
        trees |= parsed(
            {m: _ON_BOARD / f"{m.partition('.')[2]}.py" for m in (_SPELLING, _SHORT_LOADING)}
        )
    trees |= parsed({_RUNTIME: _ON_BOARD / "linked.py"})
    fold(trees, "rp2" if chip == _RP2040 else "esp32")
    runtime = trees.pop(_RUNTIME)
    brings = {name: brought_by(name, tree) for name, tree in trees.items()}
    if linked_app:
        own_trees = pickle.loads(pickle.dumps(trees))  # a deep copy, in a fifth of the time
    else:
        for tree in trees.values() if from_flash else ():
            inline_private_texts(tree)
        shorten_names(trees, without_keywords=_LOADER)
    for package, point in _MOUNT_POINTS.items():
        mounting = f"from gleislink.pack import mount\n__path__ = mount(__path__, {point!r})"
        trees[package + ".__init__"].body += ast.parse(mounting).body
    if from_flash:
        return _from_flash(trees, brings)
    modules = _compile_all(trees, chip, {}, {})
    if not linked_app:
        return Compiled(modules, {}, brings)
    linked = _linked(own_trees, runtime, brings, chip, linked_app, all_lines)
    return Compiled(modules, {}, brings, linked)
