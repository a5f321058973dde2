"""A roster's locomotives, accessories and routes as small dicts, and what they are made from.

A summary is a list that JSON can hold. stock.py takes it from a file's section. What only
consists and accessories have comes from the section's text.
"""

from gleislink.cs2.addresses import ACCESSORY, LOCOMOTIVE, split_loc_id
from gleislink.cs2.symbols import (  # noqa: F401
    GENERIC_SYMBOL,
    MOMENTARY,
    symbol_label,
    symbol_labels,
)
from gleislink.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    Entry = dict[str, Any]

ROUTE = "route"
_FIRST_CONSIST = const(0x2C00)
_LAST_CONSIST = const(0x2FFF)
_ROUTE_FIELDS = ("name", "contact", "on_release", "conditions", "steps", "skipped")


def is_consist(uid: int) -> bool:
    return _FIRST_CONSIST <= uid <= _LAST_CONSIST


def entry(
    what: str,
    uid: int,
    summary: "list[Any]",
    text: list[bytes],
    labels: "list[str] | None",
    twin: int = 0,
) -> "Entry":
    """Without `labels` it is brief. `twin` counts the earlier entries that have this Loc-ID."""
    if what == LOCOMOTIVE:
        fields = locomotive(uid, summary, labels)
        if is_consist(uid):
            fields["members"] = members(text)
    elif what == ACCESSORY:
        fields = accessory(uid, summary)
        for key, value in _numbers(text):
            if value and key in (b".ungerade", b".swapped"):
                fields["output" if key == b".ungerade" else "swapped"] = value
    else:
        fields = {"uid": uid}
        fields.update(zip(_ROUTE_FIELDS if labels else _ROUTE_FIELDS[:3], summary))
    if twin:
        fields["twin"] = twin
    return fields


def _numbers(text: list[bytes]) -> "Iterator[tuple[bytes, int]]":
    """Each line's key in lower case, and its value if that is a number, else 0."""
    for line in b"".join(text).lower().split(b"\n"):
        key, _, value = line.replace(b" ", b"").partition(b"=")
        try:
            yield key, int(value.decode(), 16 if value[:2] == b"0x" else 10)
        except ValueError:
            yield key, 0


def members(text: list[bytes]) -> "list[Entry]":
    found: list[Entry] = []
    for key, value in _numbers(text):
        if key == b".traktion":
            found.append({"uid": 0, "reversed": False})
        elif found and key == b"..lok":
            found[-1]["uid"] = value
        elif found and key == b"..reversed":
            found[-1]["reversed"] = value != 0
    return [member for member in found if member["uid"]]


def locomotive(uid: int, summary: "list[Any]", labels: "list[str] | None") -> "Entry":
    """Without `labels` it has no `functions`, which take most of an entry's heap."""
    name, mfx_uid, functions = summary
    _, protocol, address = split_loc_id(uid)
    entry = {"name": name, "uid": uid, "address": address, "protocol": protocol}
    if mfx_uid:
        entry["mfx_uid"] = mfx_uid
    if labels is None:
        return entry
    entry["functions"] = [
        {
            "number": number,
            "label": label or labels[kind & ~MOMENTARY] or "F%d" % number,
            "momentary": kind >= MOMENTARY,
            "symbol": kind & ~MOMENTARY,
        }
        for number, kind, label in functions
    ]
    return entry


def accessory(uid: int, summary: "list[Any]") -> "Entry":
    name, kind, time_ms = summary
    _, protocol, address = split_loc_id(uid)
    return {
        "name": name,
        "uid": uid,
        "address": address,
        "protocol": protocol,
        "kind": kind,
        "time_ms": time_ms,
    }
