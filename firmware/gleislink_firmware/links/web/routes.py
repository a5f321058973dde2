"""What anybody may ask for. A path is only ever looked up here, and never names a file."""

import json

from gleislink.cs2 import record
from gleislink.errors import GleislinkError
from gleislink_firmware.compat import yield_to_tasks
from gleislink_firmware.links.web import NO_MEMORY, PAGE_FILE, load_in_steps
from gleislink_firmware.links.web.protocol import (
    JSON_HEADERS,
    Refusal,
    Request,
    Response,
    content_headers,
    whole_number,
)
from gleislink_firmware.links.web.stream import PIECE_BYTES
from gleislink_firmware.loading import unload, unload_all
from gleislink_firmware.roster import ACCESSORY, LOCOMOTIVE, ROUTE, unload_writing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator
    from typing import Any

    from gleislink_firmware.context import Context
    from gleislink_firmware.links.web.server import Server

# Beginnings of the names of modules that only changes need. A Pico W has no room to keep it.
_PASSING_MODULES = (
    "gleislink.text",
    "gleislink_firmware.links.web.admin",
    "gleislink_firmware.links.web.upkeep",
    "gleislink_firmware.upkeep.backup",
    "gleislink_firmware.upkeep.container",
    "gleislink_firmware.upkeep.staging",
    "gleislink_firmware.settings.catalogue",
    "gleislink_firmware.settings.keys.",
    "gleislink_firmware.settings.lists",
    "gleislink_firmware.settings.rules",
)
ROSTER_FILES = {
    "/api/roster/lokomotive.cs2": LOCOMOTIVE,
    "/api/roster/magnetartikel.cs2": ACCESSORY,
    "/api/roster/fahrstrassen.cs2": ROUTE,
}


async def page(context: "Context", request: Request, name: str = PAGE_FILE) -> Response:
    path = context.folder + "/" + name
    try:
        with open(path, "rb") as file:
            size_bytes = file.seek(-8, 2) + 8
            tag = '"%s"' % file.read(4).hex()  # gzip's checksum
    except OSError:
        raise Refusal(404, "%s is missing; flash the board again" % name)
    headers = "ETag: %s\r\n" % tag
    if request.headers.get("if-none-match") == tag:
        return Response((), 304, headers)
    headers += "Content-Encoding: gzip\r\n" + content_headers(
        "text/html; charset=utf-8", size_bytes
    )
    return Response(_pieces_of(path), 200, headers)


def _pieces_of(path: str) -> "Iterator[bytes]":
    with open(path, "rb") as file:
        while piece := file.read(PIECE_BYTES):
            yield piece


async def stop(context: "Context", request: Request) -> None:
    """Without the controls, which a board that is short of memory might fail to load."""
    context.port("web").publish(record.make(record.SYSTEM, context.hash, bytes(5)))


async def _status(context: "Context", request: Request) -> "dict[str, Any]":
    return context.status()


async def _roster(context: "Context", request: Request) -> Response:
    try:
        uid = whole_number(request.query["uid"]) if "uid" in request.query else None
    except ValueError:
        raise GleislinkError("uid must be a whole number")
    while context.roster().index_a_step():
        context.hub.hurry(2)
        await yield_to_tasks()
    listing = _listing(context.roster(), uid, "brief" in request.query)
    return Response(listing, 200, JSON_HEADERS)


def _listing(roster: "Any", uid: "int | None", brief: bool) -> "Iterator[bytes]":
    problem = ""
    for start, what in (
        (b'{"locomotives":[', LOCOMOTIVE),
        (b'],"accessories":[', ACCESSORY),
        (b'],"routes":[', ROUTE),
    ):
        yield start
        separator = ""
        try:
            for entry in roster.entries(what, uid, brief):
                yield (separator + json.dumps(entry)).encode()
                separator = ","
        except (GleislinkError, MemoryError) as error:  # too late for a status code
            cause = NO_MEMORY if isinstance(error, MemoryError) else str(error)
            problem = ',"problem":' + json.dumps(cause)
    yield ("]%s}" % problem).encode()


async def _download(context: "Context", request: Request) -> Response:
    what = ROSTER_FILES[request.path]
    return await _file(context, lambda: context.roster().export(what))


async def _cs2_file(context: "Context", request: Request) -> Response:
    text = (await load_in_steps(("services.cs2_files",))).page_text(context, request.path)
    unload("gleislink_firmware.services.cs2_files")
    if not text:
        raise Refusal(404, "there is no such path")
    return await _file(context, text)


async def _file(context: "Context", text: "Callable[[], Iterable[bytes]]") -> Response:
    size = 0
    for piece in text():  # with a length, a broken download shows as one
        size += len(piece)
        context.hub.hurry(2)
        await yield_to_tasks()
    return Response(text(), 200, content_headers("application/octet-stream", size))


# A name stands for a method of Admin, which is loaded only when somebody needs it.
_ROUTES: "dict[str, Any]" = {
    "GET /": page,
    "POST /api/stop": stop,
    "GET /api/status": _status,
    "GET /api/roster": _roster,
    "GET /api/settings": "settings",
    "POST /api/login": "login",
    "POST /api/settings": "change_settings",
    "POST /api/networks": "networks",
    "POST /api/reboot": "reboot",
    "GET /api/update": "last_update",
    "PUT /api/update": "upkeep",
    "POST /api/backup": "upkeep",
    "PUT /api/backup": "upkeep",
    "POST /api/reset": "upkeep",
    "POST /api/roster": "edit_roster",
    "POST /api/roster/fetch": "fetch_roster",
}
for _path in ROSTER_FILES:
    _ROUTES["GET " + _path] = _download
    _ROUTES["PUT " + _path] = "upload"


async def answer(server: "Server", request: Request) -> Response:
    method = "GET" if request.method == "HEAD" else request.method
    route = _ROUTES.get(method + " " + request.path)
    if method == "GET" and request.path.startswith(("/can", "/config/")):
        route = _cs2_file if server.context.settings["cs2.http"] else None
    if route is None:
        if any(known.split()[1] == request.path for known in _ROUTES):
            raise Refusal(405, "this path takes another method")
        raise Refusal(404, "there is no such path")
    if isinstance(route, str):
        try:
            admin = await load_in_steps(("links.web.admin",))
            result = await admin.Admin(server).answer(route, request)
        finally:
            if not server.changing:
                unload_all(_PASSING_MODULES)
                unload_writing(server.context.roster())
    else:
        result = await route(server.context, request)
    return result if isinstance(result, Response) else Response("" if result is None else result)
