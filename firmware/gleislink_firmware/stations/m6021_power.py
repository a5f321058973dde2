"""A 6021's Stop and Go, as stations.m6021.power does them, on a TrackProcessor.

It is for programs that build a 6021 station of their own; stations.m6021 does not use it.
"""

from gleislink_firmware.hub.layout import POWER_HALTED, POWER_ON, POWER_UNKNOWN
from gleislink_firmware.stations import orders
from gleislink_firmware.stations.m6021 import power

TYPE_CHECKING = False
if TYPE_CHECKING:
    from gleislink_firmware.drivers.m6021_bus import Bus
    from gleislink_firmware.stations.track_processor import TrackProcessor

    class PoweredStation(TrackProcessor):
        def on_power_failure(self, on: bool) -> None: ...


class _Reporter:
    """Turns what a Contract would be told into a TrackProcessor's reports."""

    online = True

    def __init__(self, station: "PoweredStation") -> None:
        self._station, self.hub = station, station.hub
        self.track = POWER_UNKNOWN  # set when a Stop must be told even if the track was off

    def confirm(self, order: int) -> None:
        self._station.report_power(order == orders.GO_ORDER)

    def decline(self, order: int, reason: str) -> None:
        self._station.on_power_failure(order == orders.GO_ORDER)

    def owe(self, order: int, answers: int) -> None:
        """Halting the trains is left to on_power_failure()."""

    def note_track(self, state: int) -> None:
        known, self.track = self.track or self.hub.layout.power(), POWER_UNKNOWN
        if known == POWER_UNKNOWN:
            self._station.report_power(state == POWER_ON)
        elif (state == POWER_ON) != (known == POWER_ON or known == POWER_HALTED):
            self._station.report_external_power(state == POWER_ON)


class Power(power.Power):
    def __init__(self, station: "PoweredStation", bus: "Bus", probe_ms: int) -> None:
        super().__init__(_Reporter(station), bus, probe_ms)  # type: ignore[arg-type]

    def switch(self, on: int) -> None:
        super().switch(orders.GO_ORDER if on else orders.STOP_ORDER)

    def tick(self) -> None:
        is_go_due = self.go_is_stuck and not self._station.hub.commands.stop_waiting()
        self.go_is_stuck &= not is_go_due
        super().tick()
        if is_go_due:  # and confirmed, as no order of the station's stands for it
            self.switch(True)

    def _press(self, wire: int) -> bool:
        is_wired = self._bus.press(wire)
        if is_wired or not self._order:
            self._look_soon()
        return is_wired

    def _cancel_go(self) -> None:
        self.go_is_stuck, self._order = False, 0
