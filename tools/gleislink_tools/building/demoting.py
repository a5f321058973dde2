"""Turns machine code into bytecode where an ESP32 needs the RAM more than the speed.

Viper takes four times the room, and takes it from the heap that the radio lives on. A function can
be listed here if each of its casts has its buffer's own width, and if every caller passes it
objects, not pointers.
"""

import ast
from collections.abc import Iterable

from gleislink.errors import GleislinkError
from gleislink_tools.building.folding import Trees, nodes_in
from gleislink_tools.building.modules import FIRMWARE

_NATIVE, _VIPER = "micropython.native", "micropython.viper"
_CASTS = ("ptr8", "ptr16", "ptr32", "uint", "int")
_COMMANDS, _LAYOUT = f"{FIRMWARE}.hub.commands", f"{FIRMWARE}.hub.layout"
_FRAMING, _RECORD = "gleislink.cs2.framing", "gleislink.cs2.record"

_OFF_A_FULL_BUS = (  # these run for a tick, a slow station, a damaged stream or a full table
    (_COMMANDS, "_replace_speed"),
    (_LAYOUT, "_evict"),
    (f"{FIRMWARE}.hub.hub", "_start_tick"),
    (_FRAMING, "_slip"),
    (_FRAMING, "_is_stop"),
)
_BESIDE_SLOWER_WORK = ((f"{FIRMWARE}.links.cs2_udp", "send"),)  # sendto() takes far longer
_FOR_EACH_COMMAND = (
    (_COMMANDS, "push"),
    (_COMMANDS, "_cancel_undone_by"),
    (_LAYOUT, "feed"),
    (_LAYOUT, "_row"),
    (_COMMANDS, "_same_target"),
    *((_RECORD, name) for name in ("kind", "word", "loc_id", "sub_command", "fill")),
)
_ON_A_C3 = (  # which has no RAM of its own for code
    *((_COMMANDS, name) for name in ("waiting", "stop_waiting", "advance")),
    (f"{FIRMWARE}.hub.contacts", "feed_contact"),
    ("gleislink.dimax.framing", "seal"),
)
DEMOTED = {
    "esp32": _OFF_A_FULL_BUS + _FOR_EACH_COMMAND + _BESIDE_SLOWER_WORK,
    "esp32c3": _OFF_A_FULL_BUS + _FOR_EACH_COMMAND + _BESIDE_SLOWER_WORK + _ON_A_C3,
    "throttle": (*_OFF_A_FULL_BUS, (_COMMANDS, "_cancel_undone_by"), (_COMMANDS, "push")),
}


def drop_native_decorators(trees: Trees) -> None:
    for node in nodes_in(*trees.values()):
        if isinstance(node, ast.FunctionDef):
            kept = (each for each in node.decorator_list if ast.unparse(each) != _NATIVE)
            node.decorator_list = list(kept)


class _Uncast(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        return node.args[0] if getattr(node.func, "id", "") in _CASTS else node


def demote_viper(trees: Trees, functions: Iterable[tuple[str, str]]) -> None:
    """Change the trees in place. Each function is given by its module and its name."""
    for module, name in functions:
        found = [
            node
            for node in (nodes_in(trees[module]) if module in trees else ())
            if isinstance(node, ast.FunctionDef) and node.name == name
        ]
        if module in trees and len(found) != 1:
            raise GleislinkError(f"{__name__} lists {name}, but {module} has {len(found)} such")
        for node in found:
            node.decorator_list = [d for d in node.decorator_list if ast.unparse(d) != _VIPER]
            _Uncast().visit(node)
