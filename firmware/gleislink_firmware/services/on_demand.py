"""Loads services at their first use, and says which records count as that."""

from gleislink.clock import ticks_diff
from gleislink.cs2 import record
from gleislink.errors import GleislinkError
from gleislink.heap import require_room
from gleislink.viper import const
from gleislink_firmware.loading import load_a_step

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from gleislink_firmware.context import Context

_SERVICE_BYTES = const(8000)
_FOR_ANY_THROTTLE = (
    "gleislink_firmware.services.controls",
    "gleislink_firmware.services.kept_stops",
    "gleislink_firmware.roster",
)
_ended_ms = _rest_ms = 0


def service(context: "Context", module: str) -> "Any":
    """The port of a module such as services.routes. Raises MemoryError."""
    port = context.port(module.partition(".")[2])
    if not port:
        require_room(_SERVICE_BYTES)
        port = context.add(module)
        if not port:
            raise MemoryError
    return port


def is_preparing(context: "Context", module: str, needed_bytes: int) -> bool:
    """Do one step of what a link's first throttle needs, as all at once would hold a Stop up.

    False: nothing is left, or there is no room and the link is to refuse as it would anyway.
    """
    global _ended_ms, _rest_ms
    started_ms = context.hub.now_ms()
    if 0 <= ticks_diff(started_ms, _ended_ms) < _rest_ms:
        return True  # the links catch up with the frames that the last step has let pile up
    try:
        for name in _FOR_ANY_THROTTLE + (module,):
            if load_a_step(name, needed_bytes):
                return True
        return context.roster().index_a_step()
    except MemoryError:
        return False
    finally:
        _ended_ms = context.hub.now_ms()
        _rest_ms = ticks_diff(_ended_ms, started_ms)


def measurements(context: "Context") -> dict[int, int]:
    """The station's latest, by a Gleisbox's channels, in mA, mV and °C."""
    own = getattr(context.hub.station, "measurements", None)
    return service(context, "services.meter").read() if own is None else own


def is_unled(context: "Context", received: bytearray) -> bool:
    """No main controller is there to answer."""
    return not context.port("identity").main_controller


def lacks_routes(context: "Context", received: bytearray) -> bool:
    return is_unled(context, received) and not context.port("routes")


def is_unclaimed_find(context: "Context", received: bytearray) -> bool:
    """An mfx search has finished, and nobody else registers locomotives."""
    return received[record.LENGTH_AT] == 5 and not context.port("identity").controller


def serve_consists(context: "Context") -> None:
    def take(command: bytearray) -> bool:
        try:
            return service(context, "services.consists").take(command)
        except (MemoryError, GleislinkError) as error:
            is_speed = command[1] == record.SPEED and command[record.LENGTH_AT] == 6
            if not command[1] or (is_speed and not command[9] | command[10]):
                # Its members cannot be found out, so only this is sure to stop them.
                halt = bytes((0, 0, 0, 0, record.HALT))
                context.hub.commands.push(record.make(record.SYSTEM, context.hash, halt))
            context.hub.notify("no consist can be driven: %s" % (str(error) or "memory is short"))
            return False

    context.hub.to_consist = take
