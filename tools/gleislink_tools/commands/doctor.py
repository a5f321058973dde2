"""gleislink doctor"""

import argparse
import time

from gleislink.errors import NoAnswerError
from gleislink_tools.arguments import add_connection_arguments
from gleislink_tools.capture.rules import mfx_search
from gleislink_tools.remote.board_status import Status, add_web_port_argument, fetch_status
from gleislink_tools.remote.connection import Connection, connect
from gleislink_tools.remote.diagnosis import Finding, diagnose

FAULT_STATUS = 1
_FIRST_LISTEN_S = 1.0  # a search reports every 0.1 to 0.2 s
_NEXT_LISTEN_S = 3.0
_LONGEST_LISTEN_S = 40.0  # a whole round takes 5 s


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_connection_arguments(parser)
    add_web_port_argument(parser)


def _circling_search(connection: Connection, status: Status) -> list[Finding]:
    """Listens for as long as a search goes on. The board spends no memory on watching it."""
    if status["station"] != "gleisbox" or status["layout"]["power"] == "off":
        return []
    search, listen_s = mfx_search.MfxSearch(), _FIRST_LISTEN_S
    deadline_s = time.monotonic() + _LONGEST_LISTEN_S
    while listen_s and time.monotonic() < deadline_s:
        search.is_under_way = False
        for received in connection.records(listen_s):
            if problem := search.take(received):
                return [Finding(f"{problem[0].upper()}{problem[1:]}.", mfx_search.REMEDY)]
        listen_s = _NEXT_LISTEN_S * search.is_under_way
    return []


def run(args: argparse.Namespace) -> int:
    with connect(args) as connection:
        try:
            status = fetch_status(connection, args.web_port)
        except NoAnswerError as error:
            raise NoAnswerError(
                f"{error}; close other programs that use the board, or run `gleislink flash`"
            ) from None
        findings = [*diagnose(status), *_circling_search(connection, status)]
    for what, remedy, blinks in findings:
        print(what + (f" (LED: {blinks} blink{'s' * (blinks > 1)})" if blinks else ""))
        print("  " + remedy)
    if not findings:
        power = status["layout"]["power"]
        track = "" if power == "unknown" else f"; the track is {power}"
        print(f"{status['name']} reports no fault{track}.")
    if last_error := status["ports"].get("supervisor", {}).get("last_error"):
        print(f"The last internal error, perhaps from before a restart:\n{last_error}")
        if '", lines ' in last_error:
            print("After `gleislink flash --set line_numbers=on` it names the very line.")
    return FAULT_STATUS if findings else 0
