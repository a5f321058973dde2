"""A TCP server whose clients come out of the board's shared budget of connections."""

import sys

from gleislink.clock import ticks_diff
from gleislink.heap import note_shortage
from gleislink.viper import const, micropython
from gleislink_firmware import net
from gleislink_firmware.compat import POLL_BROKEN, POLLIN, POLLOUT
from gleislink_firmware.hub.port import Port

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.context import Context
    from gleislink_firmware.interfaces import MaybeNone, ReadInto, Socket, Write

_ROUND_TRIP_MS = const(50)
_SPARED_TICKS = const(4)  # in a flood, trying a stalled client delays the others
_LAST_BYTES_A_TURN = const(256)
_STALLED_MS = const(30_000)
_HALF_CLOSED_MS = const(1000)  # `printf … | nc` still gets its answer


class TcpClient:
    """One connection. Subclasses define read() and send(); both may raise OSError."""

    def __init__(self, server: "TcpServer", socket: "Socket", host: str) -> None:
        self.server = server
        self.socket = socket
        self.host = host
        writer = server.context.open("tcp", socket)
        self.is_guarded = not hasattr(writer, "readinto")  # a guard only writes
        self.readinto: ReadInto = (socket if self.is_guarded else writer).readinto
        self.write: Write = writer.write
        self.full = False
        self.skips_turns = False  # full, and to be tried again by ticks or POLLOUT only
        self.ended = self.broken = False
        self.since_ms = 0  # when it became full or ended

    def read(self) -> "int | None":
        """Handle what readinto() gives, and return the same: 0 at the stream's end."""
        raise NotImplementedError

    def send(self) -> bool:
        """Pass what waits to write(). False means that some is left."""
        raise NotImplementedError

    def on_ended(self) -> None:
        """The client will send no more. Called once, however the connection ends."""

    def on_closed(self) -> None:
        """The connection is gone."""

    def on_io(self, events: int) -> None:
        try:
            if events & POLL_BROKEN or self.broken:
                self._read_last_bytes()
                return
            if events & POLLIN and self.read() == 0:
                self._end()
            if events & POLLOUT:
                self.flush()
        except OSError:
            self.close()

    def _read_last_bytes(self) -> None:
        """What came before a reset still counts: it may be a Stop."""
        self.broken = True
        # Singly, since MicroPython discards a short read that ends in an error.
        self.readinto = lambda buffer, _: self.socket.readinto(buffer, 1)
        for _ in range(_LAST_BYTES_A_TURN):
            if not (count := self.read()):
                if count == 0 or not self.server.hub.congested():
                    self.close()
                return

    def flush(self) -> None:
        try:
            full = not (self.broken or self.send())
        except OSError:
            self.broken = True
            return
        if full != self.full:
            self.full = full
            self.skips_turns = full and not self.is_guarded
            self._rewatch()

    def _end(self) -> None:
        if not self.ended:
            self.ended = True
            self._rewatch()
            self.on_ended()

    def _rewatch(self) -> None:
        hub = self.server.hub
        self.since_ms = hub.now_ms()
        # A guarded socket claims to have room when it has not, so it is simply tried again.
        wait_for_room = self.full and not self.is_guarded
        hub.set_events(self.socket, POLLIN * (not self.ended) | POLLOUT * wait_for_room)

    def close(self) -> None:
        server = self.server
        if self in server.clients:
            server.clients = tuple(client for client in server.clients if client is not self)
            server.context.connections.release()
            server.hub.unwatch(self.socket)
            self.socket.close()
            self._end()
            self.on_closed()


class TcpServer(Port):
    """Subclasses define new_client(), and call flush() when clients have something to send."""

    def __init__(self, context: "Context", port: int) -> None:
        super().__init__(context.hub)
        self.context = context
        self.clients: tuple[Any, ...] = ()
        self._port = port
        self._listener: Socket | MaybeNone = None
        self._stalled = self._spared_ticks = 0

    def new_client(self, socket: "Socket", host: str) -> TcpClient:
        raise NotImplementedError

    def start(self) -> None:
        self._listener = net.listen_tcp(self.context.host, self._port)
        self.hub.watch(self, self._listener, self._accept)

    def close(self) -> None:
        for client in self.clients:
            client.close()
        if self._listener:
            self._listener.close()
            self._listener = None

    def _accept(self, events: int) -> None:
        for client in self.clients:
            if client.ended and self.context.connections.used >= self.context.connections.limit:
                client.close()
        try:
            socket, address = self._listener.accept()
        except OSError:  # it gave up before we came to it
            return
        host = net.host_and_port(address)[0]
        if not self.context.connections.claim():
            socket.close()
            limit = self.context.connections.limit
            self.hub.log.add(
                "%s: refused %s, as %d clients are the limit" % (self.name, host, limit)
            )
            return
        client = None
        try:
            net.make_prompt(socket)
            client = self.new_client(socket, host)
        except OSError:
            return
        except MemoryError:
            note_shortage(self.hub.log, self.name, "refused a client")
            return
        finally:
            if client is None:
                socket.close()
                self.context.connections.release()
        self.clients += (client,)
        self.hub.watch(self, socket, client.on_io)
        client.flush()

    @micropython.native
    def flush(self) -> None:
        has_sent = False
        for client in self.clients:
            if not client.skips_turns:
                if sys.platform == "rp2":
                    if has_sent:
                        self.hub.take_arrivals(0)
                    has_sent = True
                try:
                    if client.full or client.broken or not client.send():
                        client.flush()
                except OSError:  # flush() lets none through
                    client.broken = True

    def tick(self, now_ms: int) -> None:
        if self._spared_ticks:
            self._spared_ticks -= 1
            return
        for client in self.clients:
            if client.full or client.ended or client.broken:
                self._look_after(client, now_ms)

    def _look_after(self, client: TcpClient, now_ms: int) -> None:
        """Apart from tick(), or that would take its frame from the heap, which is slow."""
        if client.broken:
            client.on_io(0)
        elif client.full:
            client.skips_turns |= ticks_diff(now_ms, client.since_ms) > _ROUND_TRIP_MS
            client.flush()
            if client.skips_turns and client.is_guarded and self.hub.is_flooded():
                self._spared_ticks = _SPARED_TICKS
        if client.ended and ticks_diff(now_ms, client.since_ms) > _HALF_CLOSED_MS:
            client.close()
        elif client.full and ticks_diff(now_ms, client.since_ms) > _STALLED_MS:
            self._stalled += 1
            self.hub.log.add("%s: %s stopped reading and was dropped" % (self.name, client.host))
            client.close()

    def status(self) -> "dict[str, Any]":
        return {"port": self._port, "clients": len(self.clients), "stalled": self._stalled}
