"""Announces the WiThrottle server by multicast DNS (RFC 6762 and 6763), so that apps list it.

MicroPython's own responder knows only the host name, and lets nobody share its port 5353. So the
board cannot hear an app's question, and says the answer every few seconds instead. Strict clients
take it only from port 5353, which is why a board writes the UDP header itself, on a raw socket.
"""

import socket
import struct

from gleislink.viper import const
from gleislink_firmware import net
from gleislink_firmware.compat import ON_BOARD
from gleislink_firmware.hub.port import Port

TYPE_CHECKING = False
if TYPE_CHECKING:
    from gleislink_firmware.context import Context
    from gleislink_firmware.interfaces import MaybeNone, Socket

_GROUP = "224.0.0.251"
_PORT = const(5353)
_IPPROTO_UDP = const(17)
_PERIOD_HOUSEKEEPS = const(12)  # 3 s
_VALID_S = const(120)
_SERVICE = b"\x0b_withrottle\x04_tcp\x05local\0"
_FOUR_ANSWERS = b"\0\0\x84\0\0\0\0\4\0\0\0\0"
_A = const(1)
_PTR = const(12)
_TXT = const(16)
_SRV = const(33)
_SHARED = const(1)
_UNIQUE = const(0x8001)


def announcement(name: str, address: str, port: int) -> bytes:
    label = bytes((len(name),)) + name.encode()
    instance, host = label + _SERVICE, label + b"\x05local\0"
    message = _FOUR_ANSWERS
    for owner, kind, sharing, data in (
        (_SERVICE, _PTR, _SHARED, instance),
        (instance, _SRV, _UNIQUE, struct.pack(">HHH", 0, 0, port) + host),
        (instance, _TXT, _UNIQUE, b"\x09txtvers=1"),  # JmDNS resolves no service without a text
        (host, _A, _UNIQUE, bytes(int(part) for part in address.split("."))),
    ):
        message += owner + struct.pack(">HHIH", kind, sharing, _VALID_S, len(data)) + data
    return message


class Announcer(Port):
    name = "announcer"

    def __init__(self, context: "Context") -> None:
        super().__init__(context.hub)
        self._context = context
        self._wifi = context.port("wifi")
        self._group = net.address_of(_GROUP, _PORT)
        self._socket: Socket | MaybeNone = None
        self._message = b""
        self._network = self._due = self._sent = 0

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket, self._network = None, 0

    def _open(self) -> None:
        context, address = self._context, self._wifi.address()
        message = announcement(context.host_name, address, context.settings["withrottle.port"])
        if ON_BOARD:
            self._socket = socket.socket(socket.AF_INET, socket.SOCK_RAW, _IPPROTO_UDP)
            self._socket.connect(self._group)  # or it would swallow everybody's datagrams
            message = struct.pack(">HHHH", _PORT, _PORT, 8 + len(message), 0) + message
        else:
            self._socket = net.listen_udp(address, 0)  # the simulator's keeps it on loopback
        self._message = message

    def housekeep(self, now_ms: int) -> None:
        self._due -= 1
        network = self._wifi.network() if self._wifi else 0
        if self._due <= 0 or network != self._network:
            self._due = _PERIOD_HOUSEKEEPS
            self._announce(network)

    def _announce(self, network: int) -> None:
        """Small enough for its frame to stay off the heap, as a Stop may be waiting."""
        try:
            if network != self._network:
                self.close()
                if network:
                    self._open()
                self._network = network
            if network:
                self._socket.sendto(self._message, self._group)
                self._sent += 1
        except OSError:  # no buffer, or no network; it is repeated anyway
            pass

    def status(self) -> dict[str, int]:
        return {"sent": self._sent}


def create(context: "Context") -> Announcer:
    return Announcer(context)
