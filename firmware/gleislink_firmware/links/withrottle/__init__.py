"""WiThrottle, for Engine Driver, WiThrottle and WiTcontroller. Sessions load at first contact."""

import sys

from gleislink.heap import require_room
from gleislink.viper import const
from gleislink_firmware.links.tcp_server import TcpClient, TcpServer
from gleislink_firmware.loading import load_if_room
from gleislink_firmware.services.on_demand import is_preparing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.context import Context
    from gleislink_firmware.interfaces import Socket

_SESSION = "gleislink_firmware.links.withrottle.session"
_CODE_BYTES = const(12_000)
_SESSION_BYTES = const(2000)


class WiThrottleLink(TcpServer):
    name = "withrottle"
    flush: "Any" = None  # sessions report once a tick, so a frame costs no turn of this port

    def __init__(self, context: "Context") -> None:
        super().__init__(context, context.settings["withrottle.port"])
        self.ignored_lines = 0
        self.idle = True

    if sys.platform == "rp2":

        def _accept(self, events: int) -> None:
            if not is_preparing(self.context, _SESSION, _CODE_BYTES):
                TcpServer._accept(self, events)

    def new_client(self, socket: "Socket", host: str) -> TcpClient:
        code = load_if_room(_SESSION, _CODE_BYTES)
        require_room(_SESSION_BYTES)
        self.hub.set_idle(self, False)
        return code.Session(self, socket, host)

    def on_record(self, response: bytearray) -> None:
        for session in self.clients:
            session.on_record(response)

    def on_notice(self, text: str) -> None:
        for session in self.clients:
            session.alert(text)

    def tick(self, now_ms: int) -> None:
        if self.clients:
            for session in self.clients:
                session.tick(now_ms)
            TcpServer.tick(self, now_ms)

    def status(self) -> "dict[str, Any]":
        status = super().status()
        status["ignored_lines"] = self.ignored_lines
        return status


def create(context: "Context") -> WiThrottleLink:
    return WiThrottleLink(context)
