"""Serves the lists to programs and to an MS2 as a CS2 does, unless another is there to do it.

The work itself is in roster_sender.py, which is on the heap only while there is some.
"""

from gleislink.cs2 import record
from gleislink.viper import const
from gleislink_firmware.hub.port import Port
from gleislink_firmware.loading import load_if_room, unload

TYPE_CHECKING = False
if TYPE_CHECKING:
    from gleislink_firmware.context import Context
    from gleislink_firmware.services.roster_sender import Sender

_SENDING = "gleislink_firmware.services.roster_sender"
_SENDING_BYTES = const(2000)
_KEPT_HOUSEKEEPS = const(8)  # a program asks for one list after the other


class RosterServer(Port):
    name = "roster"

    def __init__(self, context: "Context") -> None:
        super().__init__(context.hub)
        self._context = context
        self._sender: Sender | None = None
        self._changes = context.roster().changes
        self.read: dict[bytes, bytes] = {}  # lists that a program has: their length and CRC
        self.served = self._kept = 0
        self._is_due = False

    def start(self) -> None:
        self.hub.listen(self, (record.CONFIG_REQUEST, record.CONFIG_REQUEST | record.RESPONSE))
        self.hub.set_idle(self, True)

    def close(self) -> None:
        if self._sender:
            self._sender.close()

    def _loaded(self) -> "Sender":
        self._kept = _KEPT_HOUSEKEEPS
        if not self._sender:
            self._sender = load_if_room(_SENDING, _SENDING_BYTES).Sender(self._context, self)
        return self._sender

    def on_record(self, received: bytearray) -> None:
        is_own = received[2] << 8 | received[3] == self._context.hash
        if not (is_own or self._context.port("identity").main_controller):
            self._loaded().on_record(received)

    def tick(self, now_ms: int) -> None:
        if self._sender:
            self._sender.tick(now_ms)

    def housekeep(self, now_ms: int) -> None:
        roster = self._context.roster()
        if self._changes != roster.changes:  # saving may follow, and the heap does not hold both
            self._changes, self._is_due = roster.changes, bool(self.read)
        elif self._is_due and not roster.writing:
            self._loaded().send_changes()
            self._is_due = False
        if self._sender:
            self._kept = _KEPT_HOUSEKEEPS if self._sender.is_busy() else self._kept - 1
            if not self._kept:
                self._sender.unload_helpers()
                self._sender = None
                unload(_SENDING)

    def status(self) -> dict[str, int]:
        return {"lists_served": self.served}


def create(context: "Context") -> RosterServer:
    return RosterServer(context)
