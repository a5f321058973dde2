"""Spares an RP2040 the small objects that stay on its heap though their code runs from flash."""

import ast
from collections.abc import Iterator
from fnmatch import fnmatch

from gleislink_tools.building.folding import nodes_in
from gleislink_tools.building.linking.program import become
from gleislink_tools.building.linking.stock_names import rp2_names
from gleislink_tools.building.renaming import name_of

_LONGEST_NAME = 10  # MicroPython makes a name of a text up to this long
_JOINED_MARK = "|"  # so that the whole is taken for no name
_FEW_CHOICES = 4
_IF_SHORT_NAMES = "__name__[2:] or locals().clear()"
_STARTING_FUNCTIONS = {"__init__", "start", "create", "open", "main", "first_ports", "later_ports"}
_WORDING_CALLS = {"add", "notify", "format"}
_LOADING_CALLS = {
    *("load", "load_a_step", "load_if_room", "load_in_steps", "is_preparing"),
    *("unload", "unload_all", "split"),
}
# Modules that are unloaded after use.
_PASSING = """
    apps.* settings.keys.* settings.rules hardware.can services.cs2_services text web.admin
    web.routes web.upkeep upkeep.* cs2.files cs2.stock cs2.route_text cs2.stream* cs2.mfx cs2_files
    cs2_states ms2_lists mfx_registration roster.writing roster_sender
"""
_NONE_CUT, _LONG_CUT, _ALL_CUT = range(3)


def _cutting_in(node: ast.AST) -> int:
    """A short text may be the name of something, and is then there anyway."""
    match node:
        case ast.Raise() | ast.BinOp(op=ast.Mod() | ast.Add()):
            return _ALL_CUT
        case ast.Call(called) if name_of(called) in _WORDING_CALLS:
            return _ALL_CUT
        case ast.Call(called) if name_of(called) in _LOADING_CALLS:
            return _LONG_CUT
        case ast.Dict() | ast.List():
            return _LONG_CUT
    return _NONE_CUT


def _is_exempt(node: ast.AST) -> bool:
    """Also what is not compiled, and a tuple of texts, which is one constant as it is."""
    match node:
        case ast.FunctionDef(decorator_list=decorators):
            return "viper" in map(name_of, decorators)
        case ast.ExceptHandler(type=ast.expr() as caught):
            return "MemoryError" in map(name_of, nodes_in(caught))
        case ast.Tuple(elts):
            return all(isinstance(each, (ast.Constant, ast.Tuple)) for each in elts)
        case ast.Expr(ast.Constant()) | ast.JoinedStr() | ast.arguments():
            return True
    return False


def _cut_texts(node: ast.AST, function: str, cutting: int) -> Iterator[tuple[ast.Constant, int]]:
    if _is_exempt(node):
        return
    if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)):
        function = name_of(node) or "lambda"
        cutting = _ALL_CUT if function == "status" else int(function in _STARTING_FUNCTIONS)
    cutting = max(cutting, _cutting_in(node)) if function else _NONE_CUT
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        is_no_name = len(node.value.encode()) > _LONGEST_NAME or "." in node.value[1:]
        if cutting and (is_no_name or (cutting == _ALL_CUT and len(node.value) > 1)):
            yield node, cutting
    notes = getattr(node, "annotation", None), getattr(node, "returns", None)
    for inner in ast.iter_child_nodes(node):
        is_name = isinstance(node, ast.Call) and name_of(node.func) in ("getattr", "hasattr")
        if inner not in notes and not is_name:
            yield from _cut_texts(inner, function, cutting)


def inline_private_texts(tree: ast.Module) -> None:
    """A text that only functions use needs no place in the module's dictionary."""
    nodes = nodes_in(tree)
    functions = [n for n in nodes if isinstance(n, (ast.FunctionDef, ast.AsyncFunctionDef))]
    inside = set(nodes_in(*(statement for each in functions for statement in each.body)))
    for statement in list(tree.body):
        match statement:
            case ast.Assign([ast.Name(name) as target], ast.Constant(str() | bytes() as text)):
                uses = [n for n in nodes if name_of(n) == name and n is not target]
                is_plain = all(isinstance(getattr(n, "ctx", None), ast.Load) for n in uses)
                if name.startswith("_") and name.isupper() and is_plain and inside >= set(uses):
                    tree.body.remove(statement)
                    for use in uses:
                        become(use, ast.Constant(text))


def _join_texts(tree: ast.Module) -> set[str]:
    """Each text takes about 20 bytes. Cutting it out of one long text allocates, so only code that
    does so anyway gets that."""
    found = dict(_cut_texts(tree, "", _NONE_CUT))
    texts = {node: str(node.value) for node in found}
    if len(set(texts.values())) < 2:
        return set()
    joined = _JOINED_MARK
    for text in sorted(set(texts.values()), key=lambda text: (-len(text), text)):
        joined += text * (text not in joined)
    for node, text in texts.items():
        start = joined.index(text)
        span = ast.Slice(ast.Constant(start), ast.Constant(start + len(text)))
        become(node, ast.Subscript(ast.Constant(joined), span, ast.Load()))
    return {text for node, text in texts.items() if found[node] != _ALL_CUT or text[-1] == "_"}


def _compare_one_by_one(node: ast.AST) -> None:
    """`x in (1, 2)` keeps a tuple of 20 bytes or more."""
    match node:
        case ast.FunctionDef(decorator_list=[_, *_]):
            return  # machine code would grow by more
        case ast.Compare(ast.Name() as name, [ast.In() | ast.NotIn() as test], [ast.Tuple(each)]):
            if 1 < len(each) <= _FEW_CHOICES and all(isinstance(c, ast.Constant) for c in each):
                is_in = isinstance(test, ast.In)
                tests: list[ast.expr] = [
                    ast.Compare(name, [ast.Eq() if is_in else ast.NotEq()], [c]) for c in each
                ]
                become(node, ast.BoolOp(ast.Or() if is_in else ast.And(), tests))
    for inner in ast.iter_child_nodes(node):
        _compare_one_by_one(inner)


def _empty_classes_first(tree: ast.Module) -> None:
    """Of __module__ and __qualname__, unless the module has its full name."""
    for node in nodes_in(tree):
        if isinstance(node, ast.ClassDef) and not hasattr(first := node.body[0], "body"):
            if not isinstance(first, ast.Pass) and len(node.body) > 1:
                node.body.insert(0, ast.copy_location(ast.parse(_IF_SHORT_NAMES).body[0], first))


def _short_texts(node: ast.AST) -> Iterator[ast.Constant]:
    if isinstance(node, ast.Constant) and isinstance(text := node.value, str):
        is_stand_in = text.startswith("?") and text[1:].isdigit()  # see spelling.Flattener
        if len(text.encode()) <= _LONGEST_NAME and text not in rp2_names() and not is_stand_in:
            yield node
    notes = getattr(node, "annotation", None), getattr(node, "returns", None)
    for inner in ast.iter_child_nodes(node):
        if inner not in notes and not _is_exempt(inner):
            yield from _short_texts(inner)


def _keep_texts_out_of_names(tree: ast.Module) -> None:
    """A name stays when its module goes. A text in a constant tuple is never made one."""
    nodes = list(_short_texts(tree))
    texts = sorted({str(node.value) for node in nodes})
    for node in nodes:
        table = ast.Tuple([ast.Constant(text) for text in texts], ast.Load())
        become(node, ast.Subscript(table, ast.Constant(texts.index(str(node.value))), ast.Load()))


def trim(tree: ast.Module, module: str = "") -> set[str]:
    """Changes the tree in place. Returns the texts that are gone from it and might be names."""
    _compare_one_by_one(tree)
    _empty_classes_first(tree)
    gone = _join_texts(tree)
    if any(fnmatch(module, f"*.{pattern}") for pattern in _PASSING.split()):
        _keep_texts_out_of_names(tree)
    return gone
