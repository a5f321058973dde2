"""Settings, roster changes and restarts. Everything but reading needs the board's password."""

import binascii
import hashlib

from gleislink.clock import ticks_diff
from gleislink.errors import GleislinkError, RefusedError
from gleislink.heap import require_room
from gleislink.text import decode_line, read_json
from gleislink.viper import const
from gleislink_firmware.compat import sleep_ms
from gleislink_firmware.hub.layout import POWER_ON, POWER_UNKNOWN
from gleislink_firmware.links.web import load_in_steps, spawn
from gleislink_firmware.links.web.protocol import Refusal, Request
from gleislink_firmware.links.web.routes import ROSTER_FILES, stop
from gleislink_firmware.links.web.stream import PIECE_BYTES
from gleislink_firmware.settings import Settings, is_secret

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.links.web.protocol import Response
    from gleislink_firmware.links.web.server import Server

_FREE_GUESSES = const(5)
_LOCKED_MS = const(30_000)
_MAX_JSON_BYTES = const(4096)
_MAX_UPLOAD_BYTES = const(1_000_000)
_IMPORT_BYTES = const(16_000)  # of heap
_PIECE_MS = const(10_000)
_STOP_MS = const(400)  # for the Stop to reach the track, and the answer the browser
_HIDDEN = "(hidden)"


class Admin:
    def __init__(self, server: "Server") -> None:
        self._context = server.context
        self._server = server

    async def answer(self, route: str, request: Request) -> "Any":
        if request.method in ("GET", "HEAD"):
            return getattr(self, route)()
        self._check_password(request.headers.get("authorization", ""))
        if self._server.changing:
            raise Refusal(409, "another change is under way; try again in a moment")
        self._server.changing = True
        try:
            return await getattr(self, route)(request)
        finally:
            self._server.changing = False

    def _check_password(self, authorization: str) -> None:
        password = self._context.settings["password"]
        if not password:
            raise Refusal(403, "the board has no password, so only USB can change it")
        if not authorization:
            raise Refusal(401, "this needs the board's password")
        link = self._server.link
        now_ms = link.hub.now_ms()
        waited_ms = ticks_diff(now_ms, link.guessed_ms)
        if link.wrong_guesses >= _FREE_GUESSES and 0 <= waited_ms < _LOCKED_MS:
            raise Refusal(429, "too many wrong passwords; wait 30 seconds")
        try:
            guess = binascii.a2b_base64(authorization.split()[1]).split(b":", 1)[1]
        except (ValueError, IndexError):
            guess = b""
        # Digests, so that the time taken says nothing about how much was right.
        if hashlib.sha256(guess).digest() != hashlib.sha256(password.encode()).digest():
            link.wrong_guesses += 1
            link.guessed_ms = now_ms
            raise Refusal(401, "the password is wrong")
        link.wrong_guesses = 0

    def _stored(self) -> Settings:
        """The file's settings. The running ports keep theirs until the board restarts."""
        stored = Settings(self._context.settings.defaults)
        stored.load(self._context.folder)
        return stored

    def settings(self) -> "dict[str, Any]":
        """Only those that the board or the user has set: loading every key would take a second."""
        stored = self._stored()
        return {
            key: _HIDDEN if is_secret(key) and stored[key] else stored[key]
            for key in list(stored.defaults) + list(stored.values)
        }

    async def login(self, request: Request) -> None:
        """Lets a page learn of a wrong password before it sends a file."""

    async def change_settings(self, request: Request) -> None:
        changes = await read_object(request)
        self._context.require_writable()
        await self._written()  # each step takes a tenth of a second, and frames pile up meanwhile
        stored = self._stored()
        await self._written()
        stored.update({k: v for k, v in changes.items() if not (is_secret(k) and v == _HIDDEN)})
        await self._context.quiet()
        try:
            stored.save(self._context.folder)
        except OSError as error:
            raise GleislinkError("the settings cannot be written: %s" % error)
        await self._written()

    async def _written(self) -> None:
        if self._context.hub.flash:
            await self._context.hub.flash.written()

    async def networks(self, request: Request) -> list[str]:
        layout = self._context.hub.layout
        if layout.power() in (POWER_ON, POWER_UNKNOWN):
            if any(layout.speed(loc_id) for loc_id in layout.locomotives()):
                raise Refusal(409, "a search deafens the board; stop the trains first")
        try:
            return self._context.port("wifi").radio.scan()
        except OSError as error:
            raise GleislinkError("the search for networks failed: %s" % error)

    async def reboot(self, request: Request) -> None:
        await stop(self._context, request)
        spawn(self._reboot_soon())

    async def _reboot_soon(self) -> None:
        await sleep_ms(_STOP_MS)
        self._context.reboot()

    def last_update(self) -> "dict[str, Any]":
        """Empty before the first, and while one is under way."""
        try:
            with open(self._context.folder + "/update.json") as file:
                return read_json(file.read())
        except (OSError, ValueError):
            return {}

    async def upkeep(self, request: Request) -> "Response | None":
        module = await load_in_steps(("links.web.upkeep",))
        response = await module.answer(self._context, request)
        if not response:
            await self.reboot(request)
        return response

    async def edit_roster(self, request: Request) -> None:
        """Without `uid` this adds `fields`, and without `fields` it removes `uid`."""
        edit = await read_object(request)
        self._context.require_writable()
        what, uid, fields = edit.get("what"), edit.get("uid"), edit.get("fields")
        if what not in list(ROSTER_FILES.values()):
            raise GleislinkError("what must be locomotive, accessory or route")
        if uid is not None and not isinstance(uid, int):
            raise GleislinkError("uid must be a whole number")
        await sleep_ms(1)  # the hub has a turn before more code loads
        roster = self._context.roster()
        if uid is None:
            change = roster.add(what, fields or {})
        elif fields is None:
            change = roster.remove(what, uid, edit.get("name"), edit.get("twin"))
        else:
            change = roster.change(what, uid, fields, edit.get("name"), edit.get("twin"))
        await change.when_quiet(self._context)

    async def upload(self, request: Request) -> "dict[str, Any]":
        _body_bytes(request, _MAX_UPLOAD_BYTES)
        try:
            return await self._import(request)
        except RefusedError:  # a browser reads no answer until it has sent it all
            while await _next_piece(request):
                await sleep_ms(0)
            raise

    async def _import(self, request: Request) -> "dict[str, Any]":
        self._context.require_writable()
        wanted = ROSTER_FILES[request.path]
        await sleep_ms(1)
        require_room(_IMPORT_BYTES)
        with self._context.roster().importing("merge" in request.query) as importer:
            while piece := await _next_piece(request):
                await importer.feed_quietly(self._context, piece)
                if importer.what not in ("", wanted):
                    raise GleislinkError("this file is the %s list" % importer.what)
            await importer.finish_quietly(self._context)
        answer: dict[str, Any] = {importer.what: importer.count}
        if importer.bad_count:
            answer.update(left_out=importer.left_out, left_out_count=importer.bad_count)
        return answer

    async def fetch_roster(self, request: Request) -> "dict[str, int]":
        from gleislink_firmware.services.roster_import import fetch_roster

        return await fetch_roster(self._context, "merge" in request.query)


def _body_bytes(request: Request, limit: int) -> int:
    if request.body_bytes > limit:
        raise Refusal(413, "the body is larger than %d bytes" % limit)
    return request.body_bytes


async def _next_piece(request: Request) -> bytes:
    """Empty at the body's end."""
    left_bytes = request.end_at - request.stream.consumed_bytes
    request.stream.allow(_PIECE_MS)
    return await request.stream.read(min(left_bytes, PIECE_BYTES)) if left_bytes else b""


async def read_object(request: Request) -> "dict[str, Any]":
    request.stream.allow(_PIECE_MS)
    body = await request.stream.read(_body_bytes(request, _MAX_JSON_BYTES))
    try:
        found = read_json(decode_line(body))
        if isinstance(found, dict):
            return found
    except ValueError:
        pass
    raise GleislinkError("the body must be a JSON object")
