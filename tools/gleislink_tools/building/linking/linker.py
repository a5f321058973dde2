"""Links an app, and packs its chunks; on_board/linked.py is the other half.

The pack starts with the offset of each member. A member is a line of words, then its content. The
first word is the heap that it takes, roughly.

    entry   its module and the chunks that it needs; its facade, if load() may be given its name
    chunk   a dash and the chunks that it needs; its code
    origins `thinned` or nothing; rows that turn the lines of one of the above into the source's
    text    a sentence, and nothing else
"""

import ast
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from gleislink.errors import GleislinkError
from gleislink_tools.building.folding import Trees
from gleislink_tools.building.linking.chunks import Chunk, Plan
from gleislink_tools.building.linking.naming import shorten_attributes
from gleislink_tools.building.linking.places import table_of_lines, thinned
from gleislink_tools.building.linking.program import LOADING, Entry, Program, become
from gleislink_tools.building.linking.reading import read_program
from gleislink_tools.building.linking.scopes import names_bound_by
from gleislink_tools.building.linking.sentences import move_sentences_to_flash
from gleislink_tools.building.linking.writing import CORE, Writer, Written

CORE_FILE = f"lib/{CORE}.mpy"
APP_PACK_FILE = "lib/gleislink/app.pack"

_KEY_BYTES = 3
_OFFSET_BYTES = 4


class Piece(NamedTuple):
    """A chunk that stays in RAM while one of its entries is loaded."""

    mpy: bytes
    entries: frozenset[str]  # none for the core
    stays: bool
    global_count: int
    shares: dict[str, int]  # how much of its code each module has given


class Linked(NamedTuple):
    files: dict[str, bytes]
    pieces: list[Piece]
    passing: dict[str, bytes]  # the code that is dropped after each use, by module and name


def _add_runtime(trees: Trees, runtime: ast.Module) -> None:
    """Its functions take the place of those with the same name."""
    replaced = set(names_bound_by(runtime.body))
    kept = [node for node in trees[LOADING].body if not replaced & {*names_bound_by([node])}]
    trees[LOADING].body = runtime.body + kept


def _keys(modules: list[str]) -> bytes:
    keys = [zlib.crc32(module.encode()).to_bytes(4)[-_KEY_BYTES:] for module in modules]
    index = b"".join(keys)
    if any(index.find(key) != number * _KEY_BYTES for number, key in enumerate(keys)):
        raise GleislinkError("two modules' names have the same checksum; rename one")
    return index


def _fill_in(program: Program, facts: dict[str, int | bytes]) -> None:
    """The runtime calls _fact("name") for what only linking can tell."""
    for unit in program.units:
        for node in ast.walk(unit.node) if unit.module == LOADING else ():
            match node:
                case ast.Call(func=ast.Name("_fact"), args=[ast.Constant(str(name))]):
                    become(node, ast.Constant(facts[name]))


def _shares(chunk: Chunk, plan: Plan) -> dict[str, int]:
    shares: dict[str, int] = {}
    for unit in chunk.units:
        if unit not in plan.stubs and not unit.methods:
            shares[unit.module] = shares.get(unit.module, 0) + unit.size
    return shares


def link(
    trees: Trees,
    runtime: ast.Module,
    named: list[str],
    always: Iterable[str],
    compiled: Callable[[str, str], bytes],
    all_lines: bool = False,
) -> Linked:
    """Uses up `trees`, folded. `compiled` takes name and text, and keeps the line numbers."""
    _add_runtime(trees, runtime)
    program = read_program(trees, named)
    plan = Plan(program, set(always))
    sentences = move_sentences_to_flash(plan)
    shorten_attributes(program, plan.live)
    entries = list(program.entries.values())
    facades = {chunk.offers: chunk for chunk in plan.passing}
    dropped = [chunk for chunk in plan.chunks if not chunk.stays]
    members: list[Entry | Chunk] = [*entries, *plan.stubs.values(), *dropped]
    first_staying = len(members)
    members += [chunk for chunk in plan.chunks if chunk.stays]
    numbers = {member: number for number, member in enumerate(members)}
    keys = _keys([entry.module for entry in entries])
    _fill_in(program, {"keys": keys, "members": len(members), "first_staying": first_staying})
    writer = Writer(program, plan, numbers)
    chunks = [facades.get(m.facade) if isinstance(m, Entry) else m for m in members]
    written = [writer.write(chunk) if chunk else Written("", [], 0) for chunk in chunks]

    def code_and_origins(number: int) -> tuple[bytes, str]:
        code, places = compiled(str(number), written[number].text), written[number].places
        if all_lines or members[number] not in plan.chunks:
            return code, "\n" + table_of_lines(places)
        code, table = thinned(code, places)
        return code, "thinned\n" + table

    with ThreadPoolExecutor() as pool:
        codes, origins = zip(*pool.map(code_and_origins, range(len(members))), strict=True)

    contents = []
    for member, code in zip(members, codes, strict=True):
        needs = plan.chunks_of(member) if isinstance(member, Entry) else member.needs
        words = [
            str(len(code)),
            getattr(member, "module", "-"),
            *(str(numbers[chunk]) for chunk in needs),
        ]
        contents.append(" ".join(words).encode() + b"\n" + code * (member is not plan.chunks[0]))
    contents += [rows.encode() + b"\n" for rows in origins]
    contents += [sentence.encode() + b"\n" for sentence in sentences]
    pieces = [
        Piece(
            codes[numbers[chunk]],
            frozenset(entry.module for entry in chunk.entries),
            chunk.stays,
            written[numbers[chunk]].global_count,
            _shares(chunk, plan),
        )
        for chunk in plan.chunks
    ]
    passing = {
        f"{chunk.offers.module}:{chunk.offers.title}": code
        for chunk, code in zip(chunks, codes, strict=True)
        if chunk and chunk.offers
    }
    return Linked({CORE_FILE: pieces[0].mpy, APP_PACK_FILE: _packed(contents)}, pieces, passing)


def _packed(contents: list[bytes]) -> bytes:
    offsets, at = [], _OFFSET_BYTES * len(contents)
    for content in contents:
        offsets.append(at.to_bytes(_OFFSET_BYTES))
        at += len(content)
    return b"".join(offsets + contents)
