"""Admits connections, keeps other sites out, and answers one request on each."""

from gleislink.clock import ticks_diff
from gleislink.errors import GleislinkError
from gleislink.heap import note_shortage, tidy_heap
from gleislink.viper import const
from gleislink_firmware import net
from gleislink_firmware.compat import sleep_ms
from gleislink_firmware.links.web import NO_MEMORY, load_in_steps, spawn
from gleislink_firmware.links.web.stream import PIECE_BYTES, Stream
from gleislink_firmware.loading import load, unload
from gleislink_firmware.roster import unload_reading

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.interfaces import Socket
    from gleislink_firmware.links.web import WebLink
    from gleislink_firmware.links.web.protocol import Request
    from gleislink_firmware.links.web.session import Session

_MAX_REQUESTS = const(3)
_MAX_PAGES = const(8)
_HEAD_MS = const(3000)
_REQUEST_MS = const(60_000)
_LINGER_MS = const(1000)
_IDLE_MS = const(300)  # a browser opens connections that it may never use
_QUEUE_MS = const(1500)
_POLL_MS = const(20)
_KEPT_HOUSEKEEPS = const(24)  # 6 s; a page that only drives asks for nothing
_PROTOCOL = "gleislink_firmware.links.web.protocol"
_ROUTES = "gleislink_firmware.links.web.routes"
_SESSION_MODULES = ("services.controls", "links.web.session")
_HOME_DOMAINS = ("", ".local", ".lan", ".home.arpa", ".fritz.box")


class Server:
    def __init__(self, link: "WebLink") -> None:
        self.link = link
        self.context = link.context
        self.sessions: tuple[Session, ...] = ()
        self.changing = False  # settings or files
        self._streams: tuple[Stream, ...] = ()
        self._kept = _KEPT_HOUSEKEEPS

    async def admit(self, listener: "Socket") -> None:
        """Accept the next connection as soon as there is room for it, or refuse it."""
        waited_ms = 0
        # The last place is left to a PC program, unless the request would wait long for it.
        while not self._has_room(waited_ms < _IDLE_MS) and waited_ms < _QUEUE_MS:
            self._drop_idle()
            await sleep_ms(_POLL_MS)
            waited_ms += _POLL_MS
        try:
            socket, address = listener.accept()
        except OSError:  # it gave up before we came to it
            return
        try:
            stream = Stream(self.link, socket, net.host_and_port(address)[0])
        except OSError:
            socket.close()
            return
        except MemoryError:
            socket.close()
            raise
        if self._has_room(False):
            stream.claimed = self._spare_in_use() and self.context.connections.claim()
            self._streams += (stream,)
            spawn(self._serve(stream))
            return
        self.link.refused += 1
        try:
            socket.readinto(bytearray(PIECE_BYTES))  # unread input would turn close into reset
            busy = load(_PROTOCOL).Response("too many requests at once", 503)
            stream.queue(busy.head + b"".join(busy.pieces))
            stream.send_some()
        except (OSError, MemoryError):
            pass
        self._kept = _KEPT_HOUSEKEEPS
        stream.close()

    def _spare_in_use(self) -> bool:
        """One request at a time runs on the socket that the board keeps for saying no."""
        return not all(stream.claimed for stream in self._streams)

    def _has_room(self, keep_free: int) -> bool:
        budget = self.context.connections
        return len(self._streams) - len(self.sessions) < _MAX_REQUESTS and (
            not self._spare_in_use() or budget.used + keep_free < budget.limit
        )

    def _drop_idle(self) -> None:
        now_ms = self.link.hub.now_ms()
        for stream in self._streams:
            if not stream.heard and ticks_diff(now_ms, stream.opened_ms) > _IDLE_MS:
                self._release(stream)
                return

    def _release(self, stream: Stream) -> None:
        if stream in self._streams:
            self._streams = tuple(other for other in self._streams if other is not stream)
            stream.close()
            if stream.claimed:
                self.context.connections.release()
            else:
                self._pass_spare_on()

    def _pass_spare_on(self) -> None:
        """The spare socket is free, so a request that holds a place can give that back."""
        for stream in self._streams:
            if stream.claimed and not stream.is_page:
                stream.claimed = False
                self.context.connections.release()
                return

    def close(self) -> None:
        for session in self.sessions:
            session.end()
        for stream in self._streams:
            self._release(stream)

    async def _serve(self, stream: Stream) -> None:
        try:
            if session := await self._answer(stream):  # by now its request is garbage
                await self._run(session)
        except OSError:
            pass
        except GleislinkError as error:  # in the middle of an answer
            self.link.hub.log.add("web: %s" % error)
        except MemoryError:
            note_shortage(self.link.hub.log, "web", "broke off an answer")
        except Exception as error:  # asyncio would print it
            self.report(error)
        finally:
            self._release(stream)

    def report(self, error: Exception) -> None:
        hub = self.link.hub
        hub.log.add("web: a request failed with " + type(error).__name__)
        if hub.on_crash and not isinstance(error, MemoryError):
            hub.on_crash("web", error)

    async def _answer(self, stream: Stream) -> "Session | None":
        tidy_heap()
        self._kept = _KEPT_HOUSEKEEPS
        http = load(_PROTOCOL)
        request = http.Request(stream)
        try:
            stream.allow(_HEAD_MS)
            await request.read_head()
            stream.heard = True
            if self.link.portal:
                response = await self.link.portal(request)
            else:
                self._check_origin(request)
                if request.path == "/ws":
                    return await self._admit_page(http.websocket_greeting(request), stream)
                response = await load(_ROUTES).answer(self, request)
        except http.Refusal as refusal:
            self.link.refused += 1
            response = http.Response(refusal.args[1], refusal.args[0])
        except GleislinkError as error:
            response = http.Response(str(error), 400)
        except MemoryError:
            note_shortage(self.link.hub.log, "web", "refused a request")
            response = http.Response(NO_MEMORY, 503)
        stream.allow(_REQUEST_MS)
        await response.send(stream, request.method != "HEAD")
        if stream.consumed_bytes != request.end_at:  # closing on unread input may lose the answer
            stream.heard = False
            stream.allow(_LINGER_MS)
            while True:
                await stream.read(PIECE_BYTES)
        return None

    def _check_origin(self, request: "Request") -> None:
        """Another site can point a name of its own at the board, so only the board's count."""
        host = request.headers.get("host", "").lower()
        name = host.split(":")[0].rstrip(".")
        own = [self.context.host_name + domain for domain in _HOME_DOMAINS]
        own += ["localhost", self.context.settings["web.host_name"].lower()]
        if name and name not in own and not name.replace(".", "").isdigit():
            raise load(_PROTOCOL).Refusal(
                403, "this name is not the board's; use its address, or set web.host_name"
            )
        if request.headers.get("origin", "http://" + host).lower() != "http://" + host:
            raise load(_PROTOCOL).Refusal(403, "a page from another origin may not use the board")

    def has_room_for_page(self) -> bool:
        """Pages never take every place, so that a PC program can still connect."""
        budget = self.context.connections
        return len(self.sessions) < min(_MAX_PAGES, max(1, budget.limit - 1))

    async def _admit_page(self, greeting: bytes, stream: Stream) -> "Session":
        module = await load_in_steps(_SESSION_MODULES)
        if not self.has_room_for_page() or not (stream.claimed or self._claim(stream)):
            self.link.hub.log.add("web: refused %s, as there are too many clients" % stream.host)
            raise load(_PROTOCOL).Refusal(503, "the board has too many clients")
        stream.is_page = True
        session = module.Session(self, stream)
        stream.queue(greeting)
        self.sessions += (session,)
        return session

    async def _run(self, session: "Session") -> None:
        try:
            await session.run()
        finally:
            self.sessions = tuple(other for other in self.sessions if other is not session)
            session.end()

    def _claim(self, stream: Stream) -> bool:
        self._pass_spare_on()
        stream.claimed = self.context.connections.claim()
        return stream.claimed

    def on_record(self, record: bytearray) -> None:
        for session in self.sessions:
            session.on_speed(record)

    def on_notice(self, text: str) -> None:
        for session in self.sessions:
            session.tell("notice", text)

    def tick(self, now_ms: int) -> None:
        for stream in self._streams:
            stream.tick(now_ms)
            self.link.used_ms = now_ms
        for session in self.sessions:
            session.tick(now_ms)

    def drop_idle_routes(self) -> None:
        if self._kept and len(self._streams) == len(self.sessions):
            self._kept -= 1
            if not self._kept:
                unload(_ROUTES)
                unload_reading()
                if not self.link.portal:  # whose refusals must stay the ones that are caught
                    unload(_PROTOCOL)

    def status(self) -> "dict[str, Any]":
        budget = self.context.connections
        return {
            "pages": len(self.sessions),
            "full": budget.used >= budget.limit or not self.has_room_for_page(),
        }
