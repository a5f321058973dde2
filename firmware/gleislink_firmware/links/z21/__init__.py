"""Z21 LAN, for the Z21 app and the WLANmaus. The server itself loads at the first datagram."""

import sys

from gleislink.cs2 import record
from gleislink.heap import note_shortage, require_room
from gleislink.viper import const
from gleislink_firmware import net
from gleislink_firmware.hub.port import Port
from gleislink_firmware.loading import load_if_room
from gleislink_firmware.services.on_demand import is_preparing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.context import Context
    from gleislink_firmware.interfaces import Address, MaybeNone, Socket

_MAX_DATAGRAM_BYTES = const(1472)
_SHORT_DATAGRAM_BYTES = const(128)
_SERVER = "gleislink_firmware.links.z21.server"
_SERVER_BYTES = const(12_000)
_OBJECTS_BYTES = const(2000)
_TRACK_OFF = b"\7\0\x40\0\x21\x80\xa1"
_HALT = b"\6\0\x40\0\x80\x80"


class Z21Link(Port):
    name = "z21"

    def __init__(self, context: "Context") -> None:
        super().__init__(context.hub)
        self.context = context
        self._socket: Socket | MaybeNone = None
        self._server: Any = None
        self._lost = 0
        self.idle = True

    def start(self) -> None:
        self._socket = net.listen_udp(self.context.host, self.context.settings["z21.port"])
        self.hub.watch(self, self._socket, self._receive)

    def close(self) -> None:
        self._server = None
        if self._socket:
            self._socket.close()
            self._socket = None

    def _receive(self, events: int) -> None:
        if sys.platform == "rp2":
            if not self._server and is_preparing(self.context, _SERVER, _SERVER_BYTES):
                return
        try:
            datagram, origin = self._next_datagram()
        except OSError:
            return
        try:
            if self._server is None:
                code = load_if_room(_SERVER, _SERVER_BYTES)
                require_room(_OBJECTS_BYTES)
                self.hub.set_idle(self, False)
                self._server = code.Server(self)
            self._server.receive(datagram, origin)
        except MemoryError:
            self._obey_stops(datagram)
            note_shortage(self.hub.log, self.name, "refused a command")

    def _next_datagram(self) -> "Any":
        try:
            return self._socket.recvfrom(_MAX_DATAGRAM_BYTES)
        except MemoryError:  # the buffer is made first, so the datagram still waits
            return self._socket.recvfrom(_SHORT_DATAGRAM_BYTES)

    def _obey_stops(self, datagram: bytes) -> None:
        for wanted, command in ((_TRACK_OFF, record.STOP), (_HALT, record.HALT)):
            if wanted in datagram:
                data = bytes((0, 0, 0, 0, command))
                self.publish(record.make(record.SYSTEM, self.context.hash, data))

    def send(self, datagram: bytes, origin: "Address") -> bool:
        try:
            if self._socket:
                self._socket.sendto(datagram, origin)
                return True
        except OSError:  # no buffer or no network
            pass
        self._lost += 1
        return False

    def on_record(self, response: bytearray) -> None:
        self._server.on_record(response)

    def tick(self, now_ms: int) -> None:
        if self._server:
            self._server.tick(now_ms)

    def status(self) -> "dict[str, Any]":
        status = {"port": self.context.settings["z21.port"], "clients": 0, "lost": self._lost}
        if self._server:
            status.update(self._server.status())
        return status


def create(context: "Context") -> Z21Link:
    return Z21Link(context)
