"""What every port of an app shares: the hub, the settings, the board and its hardware."""

import asyncio
import gc
import sys

import gleislink
from gleislink.clock import ticks_diff
from gleislink.cs2.record import hash_of
from gleislink.errors import GleislinkError, RefusedError
from gleislink.heap import free_bytes, note_shortage, require_room
from gleislink.viper import const
from gleislink_firmware import internals
from gleislink_firmware.compat import sleep_ms
from gleislink_firmware.hub.hub import Hub
from gleislink_firmware.hub.journal import CAPACITY, HEAD
from gleislink_firmware.hub.layout import (
    MAX_LOCOMOTIVES,
    POWER_HALTED,
    POWER_ON,
    POWER_UNKNOWN,
    LayoutState,
)
from gleislink_firmware.loading import load
from gleislink_firmware.settings import Settings

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, Literal, overload

    from gleislink_firmware.drivers.can import CanController
    from gleislink_firmware.drivers.m6021_bus import Bus
    from gleislink_firmware.drivers.m6021_listener import Listener
    from gleislink_firmware.drivers.uart import Uart
    from gleislink_firmware.hardware.panel import Panel
    from gleislink_firmware.hardware.system import System
    from gleislink_firmware.hardware.wifi import Radio
    from gleislink_firmware.interfaces import Console, MaybeNone, Pin, Socket, Stream
    from gleislink_firmware.roster import Roster
    from gleislink_firmware.services.controls import Controls
    from gleislink_firmware.services.identity import Identity
    from gleislink_firmware.services.waker import Waker
    from gleislink_firmware.services.wifi import Wifi
    from gleislink_firmware.sniffer.recorder import Recorder
    from gleislink_firmware.sniffer.serial_tap import Receiver
    from gleislink_firmware.throttle.link import StationLink

_UID_PREFIX = b"gl"
_STATUS_WHILE_STARTING_BYTES = const(20_000)
_HANDHELD_LOCOMOTIVES = const(63)
_FEWER_LOCOMOTIVES = const(127)
_FEWER_FEEDBACK_DEVICES = const(2)  # the station's, and the board's own pins
_QUIET_MS = const(500)
WITH_PSRAM_BYTES = const(500_000)  # more than any ESP32 has free without it


class ConnectionBudget:
    """All servers share the few TCP sockets that a board has. One is kept for saying no."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used = 0
        self.refused = 0

    def claim(self) -> bool:
        if self.used >= self.limit:
            self.refused += 1
            return False
        self.used += 1
        return True

    def release(self) -> None:
        self.used -= 1


def _find_psram(settings: Settings) -> None:
    """The chip knows better than a file, which may be damaged or another board's.

    Held to a small module's heap, a build with every link collects until the watchdog restarts it.
    """
    settings.values.pop("psram", None)
    if gc.mem_free() > WITH_PSRAM_BYTES:  # type: ignore[attr-defined]
        settings.defaults["psram"] = settings.values["psram"] = True
    else:
        settings.defaults.pop("psram", None)


def _journal_records(board: "dict[str, Any]", settings: Settings) -> int:
    """Only a CAN bus fills the journal quickly, and a classic ESP32 is short of RAM even then."""
    if board.get("app") == "throttle":
        return CAPACITY // 8
    chip = board.get("chip", "")
    is_board = chip.startswith(("esp32", "rp2"))
    if chip == "esp32" or (is_board and settings["station"] != "gleisbox"):
        return CAPACITY if settings["psram"] else CAPACITY // 2
    return CAPACITY


def _layout(board: "dict[str, Any]", settings: Settings) -> LayoutState:
    if board.get("app") == "throttle" and board.get("chip") == "esp32":
        return LayoutState(_HANDHELD_LOCOMOTIVES, 0)  # it shows no contacts
    if board.get("chip") not in ("esp32", "esp32c3", "rp2040") or settings["psram"]:
        return LayoutState()
    locomotives = MAX_LOCOMOTIVES if board["chip"] == "rp2040" else _FEWER_LOCOMOTIVES
    if settings["station"] == "gleisbox" or board.get("app") == "throttle":
        return LayoutState(locomotives)
    return LayoutState(locomotives, _FEWER_FEEDBACK_DEVICES)


class Context:
    """`board` is what the build wrote to board.json: name, chip, wifi, app, settings.

    The simulator adds `hardware`, the package of twins; `wires`, where its models are; and `host`,
    the address to listen on.
    """

    def __init__(self, board: "dict[str, Any]", folder: str, hub: "Hub | None" = None) -> None:
        self.board = board
        self.folder = folder  # for files that outlive a reboot; a path is folder + "/" + name
        self.settings = Settings(board.get("settings"))
        self.settings.load(folder)
        if sys.platform == "esp32":
            _find_psram(self.settings)
        internals.follow_setting(self.settings["shortcuts"])
        self.hub = hub or Hub(
            records=_journal_records(board, self.settings), layout=_layout(board, self.settings)
        )
        for problem in self.settings.problems:
            self.hub.log.add(problem)
        self.host: str = board.get("host", "0.0.0.0")
        self.system = self.open("system")
        serial = self.system.serial_number()
        self.uid = _UID_PREFIX + serial
        self.hash = hash_of(int.from_bytes(self.uid, "big"))
        self.host_name = "gleislink-" + serial.hex()
        self.connections = ConnectionBudget(self.settings["wifi.tcp_clients"])
        self.ready = False  # every port has been started
        self.missing: dict[str, str] = {}  # why a module did not load as the board started
        self.reboot_wanted = False
        self._controls: Controls | None = None
        self._roster: Roster | None = None
        self._postponed: list[Callable[[], object]] = []

    if TYPE_CHECKING:

        @overload
        def open(self, hardware: Literal["can"]) -> CanController: ...
        @overload
        def open(self, __hardware: Literal["contacts"], __pins: list[int]) -> list[Pin]: ...
        @overload
        def open(self, hardware: Literal["m6021"]) -> Bus: ...
        @overload
        def open(self, hardware: Literal["m6021_listener"]) -> Listener: ...
        @overload
        def open(self, hardware: Literal["panel"]) -> Panel: ...
        @overload
        def open(self, __hardware: Literal["serial_tap"], __baud: int) -> Receiver: ...
        @overload
        def open(self, hardware: Literal["system"]) -> System: ...
        @overload
        def open(self, __hardware: Literal["tcp"], __connected: Socket) -> Stream: ...
        @overload
        def open(self, __hardware: Literal["uart"], __baud: int) -> Uart: ...
        @overload
        def open(self, hardware: Literal["usb"]) -> Console: ...
        @overload
        def open(self, hardware: Literal["wifi"]) -> Radio: ...

    def open(self, hardware: str, *arguments: object) -> object:
        """Call open(context, …) in hardware/<hardware>.py, or in the simulator's twin of it."""
        package = self.board.get("hardware", "gleislink_firmware.hardware")
        return load(package + "." + hardware).open(self, *arguments)

    def add(self, module: str) -> "Any":
        """Add the port that create(context) in a firmware module makes, unless that is None."""
        try:
            port = load("gleislink_firmware." + module).create(self)
        except MemoryError:
            note_shortage(self.hub.log, module, "did not load")
            if not self.ready:
                self.missing[module] = "too little memory is free"
            return None
        except Exception as error:  # the other ports must still come up
            self.hub.log.add("%s did not load: %s" % (module, error))
            if not self.ready:
                self.missing[module] = str(error)
            if self.hub.on_crash and not isinstance(error, GleislinkError):
                self.hub.on_crash(module, error)
            return None
        if port is not None and hasattr(port, "accepts"):
            self.hub.add_station(port)
        elif port is not None:
            self.hub.add(port)
        return port

    if TYPE_CHECKING:

        @overload
        def port(self, name: Literal["controls"]) -> Controls | MaybeNone: ...
        @overload
        def port(self, name: Literal["identity"]) -> Identity | MaybeNone: ...
        @overload
        def port(self, name: Literal["recorder"]) -> Recorder: ...
        @overload
        def port(self, name: Literal["station"]) -> StationLink: ...
        @overload
        def port(self, name: Literal["waker"]) -> Waker | MaybeNone: ...
        @overload
        def port(self, name: Literal["wifi"]) -> Wifi | MaybeNone: ...
        @overload
        def port(self, name: str) -> Any: ...

    def port(self, name: str) -> object:
        for port in self.hub.ports:
            if port.name == name:
                return port
        return None

    def controls(self) -> "Controls":
        """The one port through which links that are no CS2 clients drive the layout."""
        if self._controls is None:
            self._controls = self.add("services.controls")
            if self.board.get("app") == "interface":
                load("gleislink_firmware.stations").kept_stops(self)
        if self._controls is None:
            raise MemoryError  # a session without it could not stop a train
        return self._controls

    def roster(self) -> "Roster":
        if self._roster is None:
            self._roster = load("gleislink_firmware.roster").Roster(self.folder)
        return self._roster

    def track_is_on(self) -> bool:
        """A station that no Stop can reach does not count, or its settings could not be mended."""
        station, layout, waker = self.hub.station, self.hub.layout, self.port("waker")
        if (station and station.fault()) or (waker and waker.fault()):
            return False
        if layout.power() == POWER_UNKNOWN:
            return any(map(layout.speed, layout.locomotives()))
        return layout.power() in (POWER_ON, POWER_HALTED)

    def must_not_write(self) -> bool:
        """Saving holds a Stop up, and on most chips loses frames, so the track must be off."""
        station = self.hub.station
        if self.board.get("chip", "pc") == "pc" or not (station and station.minds_flash_writes):
            return False
        if self.hub.flash and self.settings["safety.save_while_driving"]:  # it loses no frame
            return False
        return self.track_is_on()

    def require_writable(self) -> None:
        if self.must_not_write():
            raise RefusedError("this board saves only while the track is off; press Stop first")
        while self._postponed:
            try:
                self._postponed.pop(0)()
            except OSError:
                pass  # as after a power cut: the next change overwrites what is left

    def tidy_up(self, action: "Callable[[], object]") -> None:
        """Remove what a change has left in flash: now, or else once the track is off."""
        if self.must_not_write():
            if not self._postponed:
                asyncio.create_task(self.await_writable())
            self._postponed.append(action)
        else:
            action()

    async def quiet(self, timeout_ms: int = 20_000) -> None:
        """Wait until flash can be written: for the writes before, or else for a pause on the bus.

        Raises RefusedError if the track must be off for that, and is not.
        Commands that wait but do not move, as Stops do for a dead bus, are no reason to go on.
        """
        hub = self.hub
        if hub.flash and not self.must_not_write():
            await hub.flash.written()
        elif not hub.station or hub.station.minds_flash_writes:
            started_ms = hub.now_ms()
            while True:
                before = hub.journal.cells[HEAD], hub.commands.served()
                await sleep_ms(_QUIET_MS)
                is_pause = before == (hub.journal.cells[HEAD], hub.commands.served())
                if is_pause or self.must_not_write():
                    break
                if ticks_diff(hub.now_ms(), started_ms) >= timeout_ms:
                    raise GleislinkError(
                        "the layout is too busy to write to flash; try again when it rests"
                    )
        self.require_writable()

    async def await_writable(self) -> None:
        """For a write that nobody waits for: as quiet(), however long it takes."""
        while True:
            try:
                if not self.must_not_write():
                    return await self.quiet()
            except GleislinkError:
                pass
            await sleep_ms(_QUIET_MS)

    def reboot(self) -> None:
        self.reboot_wanted = True
        self.hub.running = False

    def status(self) -> "dict[str, Any]":
        """Everything that `gleislink status` and `doctor` show. It holds no secret."""
        if sys.platform == "esp32" and not self.ready:
            require_room(_STATUS_WHILE_STARTING_BYTES)  # or the heap would grow into the radio's
        status = self.hub.status()
        status["version"] = gleislink.__version__
        if sys.platform in ("rp2", "esp32"):
            status["micropython"] = sys.version.split()[2][1:]  # "3.4.0; MicroPython v1.28.0 on"
        status["board"] = self.board.get("name")
        status["ready"] = self.ready
        status["app"] = self.board.get("app")
        status["name"] = self.host_name
        status["station"] = self.settings["station"]
        status["usb_protocol"] = self.settings["usb.protocol"]
        status["settings_problems"] = self.settings.problems
        status["shortcuts"] = internals.state
        status["missing"] = self.missing
        status["tcp"] = {"open": self.connections.used, "refused": self.connections.refused}
        if hasattr(gc, "mem_free"):
            status["free_heap_bytes"] = free_bytes()
        return status
