"""gleislink route"""

import argparse

from gleislink.cs2 import automation, record
from gleislink.errors import FieldError, RefusedError, check_range
from gleislink_tools.arguments import add_connection_arguments, add_name_argument
from gleislink_tools.remote import driving
from gleislink_tools.remote.connection import HASH, Connection, connect_for_records

_CONTACTS = "contacts"
_STATES = {"start": automation.ON, "end": automation.OFF, "show": None}
_CHECKING_S = 1.0  # a board reads a route, and finds its faults, after it has said that it runs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "route",
        nargs="?",
        help=f"a name or a number; `{_CONTACTS}` for starting by contacts; none: list the routes",
    )
    parser.add_argument("action", nargs="?", type=str.lower, choices=_STATES, default="start")
    add_name_argument(parser)
    add_connection_arguments(parser)


def _chosen(connection: Connection, text: str, is_name: bool) -> tuple[int, str]:
    if text.strip().lower() == _CONTACTS and not is_name:
        return automation.CONTACTS, "starting by contacts"
    if text.strip().isdecimal() and not is_name:
        number = check_range("the route's number", int(text), 1, automation.HIGHEST_ROUTE)
        return number, f"route {number}"
    found = driving.named(driving.listed(connection, b"fs"), text)
    if len(found) > 1:
        raise FieldError(f"{len(found)} routes are named {text!r}; give the number")
    if not found:
        raise FieldError(f"there is no route {text!r}; `gleislink route` lists them")
    return found[0]["uid"], f"route {found[0]['name']}"


def _switch(connection: Connection, number: int, name: str, wanted: int | None) -> int:
    """The state that it is in afterwards."""

    def is_report(answer: bytes) -> bool:
        is_automation = record.kind(answer) == record.AUTOMATION | record.RESPONSE
        return is_automation and record.word(answer, 2) == automation.key_of(number)

    question = automation.command(HASH, number, wanted)
    numbered = name if number == automation.CONTACTS else f"route {number}"  # as the board has it
    try:
        state = driving.command(
            connection, question, is_report, lambda it: it[9] != automation.FAILED, numbered
        )[9]
    except RefusedError as refusal:
        raise RefusedError(str(refusal).replace(numbered, name, 1)) from None
    for answer in connection.records(_CHECKING_S) if wanted and state > automation.ON else ():
        if is_report(answer) and answer[9] != automation.RUNNING:
            if answer[9] == automation.FAILED:
                raise RefusedError(driving.reason(connection) or f"{name} has failed")
            return answer[9]
    return state


def run(args: argparse.Namespace) -> int:
    with connect_for_records(args) as connection:
        if args.route is None:
            routes = driving.listed(connection, b"fs")
            for entry in routes:
                contact = f"  (contact {entry['contact']})" if entry["contact"] else ""
                print(f"{entry['uid']:>3}  {entry['name']}{contact}")
            if not routes:
                print("There are no routes. Make them on the web page, or import them.")
            return 0
        number, name = _chosen(connection, args.route, getattr(args, "name", False))
        state = _switch(connection, number, name, _STATES[args.action])
    if number == automation.CONTACTS:
        print(name, "is on" if state else "is off")
    else:
        words = {automation.ON: "is done", automation.RUNNING: "is running"}
        print(name, words.get(state, "is not running"))
    return 0
