"""Cases about the heap: what is free at rest, and with every kind of client served at once."""

import base64
import tempfile
from collections.abc import Callable
from functools import partial, reduce
from operator import xor
from pathlib import Path
from typing import Any

from gleislink.cs2 import record
from gleislink.cs2.streams import StreamError, StreamReceiver
from gleislink_firmware.roster import FILE_NAMES, LOCOMOTIVE, Roster
from gleislink_firmware.settings.keys.general import STATIONS
from gleislink_tools.bench.case import Case, Result
from gleislink_tools.bench.rig import SECOND_US, Rig
from gleislink_tools.building.file_system import Files
from gleislink_tools.emulator.m6021_wiring import BusCable
from gleislink_tools.emulator.network import TcpClient
from gleislink_tools.emulator.shipped import status
from gleislink_tools.emulator.wiring import SerialLine
from gleislink_tools.models.dimax import Dimax
from gleislink_tools.models.m6021_bus import Bus
from gleislink_tools.models.m6021_central import ControlUnit
from gleislink_tools.models.m6021_devices import Desk
from gleislink_tools.models.mfx_decoder import MfxDecoder
from gleislink_tools.models.mx1 import Mx1
from gleislink_tools.sim.demo_roster import locomotive_list

SETUPS: dict[str, dict[str, Any]] = {
    "gleisbox": {},
    "m6021": {"station": "m6021"},
    "mx1": {"station": "mx1", "uart.flow_control": False},
    "dimax": {"station": "dimax", "uart.flow_control": False},
    "keyboards": {"m6021.central": True},
}
MIN_FREE_BYTES = 60_000
MIN_FREE_BESIDE_CLIENTS_BYTES = 50_000
_PASSWORD = "gleislink"
_WEB_PORT, _WITHROTTLE_PORT, _Z21_PORT = 80, 12090, 21105
_PC, _PHONE, _Z21_APP, _BROWSER = range(11, 15)  # hosts
_CLIENT_HASH = 0x4711
_STEP_US = 20_000
_SETTLING_S = 7  # what only a request needs has gone by then
_IDLE_LOAD = 0.6  # at most; an idle board with four clients has 0.2
_LONGEST_WORK_US = 120 * SECOND_US
_STATUS_TRIES = 20
_SHORTAGE = "too little memory is free"


class ShortOfMemoryError(RuntimeError):
    """The board said so, and did not do the work."""


def roster_file(count: int) -> Files:
    with tempfile.TemporaryDirectory() as folder:
        Roster(folder).import_file([locomotive_list(count)]).now()
        return {FILE_NAMES[LOCOMOTIVE]: Path(folder, FILE_NAMES[LOCOMOTIVE]).read_bytes()}


class BusyBoard(Rig):
    """A board with its station and a roster. Each step raises unless the board did its part."""

    def __init__(
        self,
        setup: str,
        locomotives: int = 100,
        more: Files | None = None,
        saves_while_driving: bool = True,
    ) -> None:
        settings = {"password": _PASSWORD, **SETUPS[setup]}
        if saves_while_driving:
            settings["safety.save_while_driving"] = True
        super().__init__(settings, {**roster_file(locomotives), **(more or {})})
        self.station = settings.get("station", "gleisbox")
        self._locomotives = locomotives
        self._addresses = iter(range(1, 80))
        if setup in ("mx1", "dimax"):
            self._attach_serial_station(Mx1 if setup == "mx1" else Dimax)
        elif setup != "gleisbox":
            self._attach_6021_bus(setup == "m6021")
        if self.station != "gleisbox":
            self.gleisbox.running = True  # there is none to wait for

    def _attach_serial_station(self, model_class: Any) -> None:
        line = SerialLine(self.pico, 0)
        model = model_class(line.write)
        line.on_byte = lambda byte: model.receive(bytes([byte]))
        self._every(10_000, lambda: model.advance(int(self.pico.now_us / 1000)))

    def _attach_6021_bus(self, with_control_unit: bool) -> None:
        bus = Bus()
        Desk.on(bus)
        cable = BusCable(self.pico, bus)
        bus.row.insert(len(bus.row) if with_control_unit else 0, cable.plug)
        if with_control_unit:
            ControlUnit(bus).reset()
        cable.update()

    def _every(self, period_us: float, action: Callable[[], Any]) -> None:
        action()
        self.pico.after(period_us, lambda: self._every(period_us, action))

    def _wait(self, condition: Callable[[], Any], what: str, timeout_s: float = 10) -> None:
        try:
            self.pico.run_until(condition, timeout_s * SECOND_US, _STEP_US)
        except TimeoutError:
            raise self._failure(what) from None

    def report(self) -> dict[str, Any]:
        """The status; the board may refuse that for a moment."""
        for _ in range(_STATUS_TRIES):
            if "refused" not in (report := status(self.pico)):
                return report
            self.pico.run(SECOND_US)
        raise ShortOfMemoryError("the status was refused")

    def _failure(self, what: str) -> RuntimeError:
        log = self.report()["log"]
        kind = ShortOfMemoryError if _SHORTAGE in "".join(log[-2:]) else RuntimeError
        return kind(f"{what} failed; the log has {log}")

    def _drive(self, what: str, send: Callable[[int], Any]) -> None:
        """The PC program must hear the station confirm a speed for a locomotive of its own."""
        address = next(self._addresses)
        self.pc.received.clear()
        send(address)
        wanted = (record.SPEED | record.RESPONSE, address)
        self._wait(
            lambda: any((r[1], r[8]) == wanted and any(r[9:11]) for _, r in self._heard()), what
        )

    def _heard(self) -> list[tuple[float, bytes]]:
        return self.pc.received.records()

    def _loc_id(self, address: int) -> int:
        return address + (record.MM_LOCO if self.station == "m6021" else record.DCC_LOCO)

    def connect_pc(self) -> None:
        self.can.wire.on_frame = self.gleisbox.receive
        self.pc = self.tcp_client(_PC)
        self.pc.write(record.make(record.SYSTEM, _CLIENT_HASH, bytes([0, 0, 0, 0, record.GO])))

    def connect_clients(self) -> None:
        """A CS2 program, a WiThrottle phone, the Z21 app and the web page."""
        self.connect_pc()
        self.connect_phones()

    def connect_phones(self) -> None:
        self._phone = self.tcp_client(_PHONE, _WITHROTTLE_PORT)
        self._phone.write(b"Nphone\nHUphone\n")
        self._wait(lambda: b"*" in self._phone.received.data, "WiThrottle's greeting")
        self.request("GET /")
        self._page = self._open("GET /ws", "Connection: Upgrade\r\nUpgrade: websocket\r\n")
        self._wait(lambda: b" 101 " in self._page.received.data, "opening the page")
        self._every(SECOND_US, lambda: self._say("alive"))
        for path in ("status", "roster?brief=1", "settings"):
            self.request(f"GET /api/{path}")

    def drive_from_every_client(self) -> None:
        def from_pc(address: int) -> None:
            data = self._loc_id(address).to_bytes(4) + (500).to_bytes(2)
            self.pc.write(record.make(record.SPEED, _CLIENT_HASH, data))

        def from_phone(address: int) -> None:
            self._phone.write(f"M0+S{address}<;>S{address}\nM0AS{address}<;>V60\n".encode())

        def from_z21_app(address: int) -> None:
            message = (0xE4, 0x13, 0, address, 0x80 | 60)
            datagram = bytes([10, 0, 0x40, 0, *message, reduce(xor, message)])
            self.network.send_udp(datagram, _Z21_PORT, _Z21_APP)

        def from_page(address: int) -> None:
            self._say(f"locos {self._loc_id(address)}")
            self._say(f"speed {self._loc_id(address)} 500")

        for send in (from_pc, from_phone, from_z21_app, from_page):
            self._drive("driving " + send.__name__.replace("_", " "), send)

    def _say(self, text: str) -> None:
        self._page.write(bytes([0x81, 0x80 | len(text), 0, 0, 0, 0]) + text.encode())

    def _open(self, line: str, headers: str) -> TcpClient:
        client = self.tcp_client(_BROWSER, _WEB_PORT)
        credentials = base64.b64encode(f":{_PASSWORD}".encode()).decode()
        headers += f"Authorization: Basic {credentials}\r\nSec-WebSocket-Key: a2V5\r\n"
        client.write(f"{line} HTTP/1.1\r\nHost: 10.0.0.2\r\n{headers}\r\n".encode())
        return client

    def request(self, line: str, body: bytes = b"") -> bytes:
        client = self._open(line, f"Content-Length: {len(body)}\r\n")
        client.write(body)
        self._wait(lambda: client.closed, line, 200)
        client.close()
        head, _, answer = bytes(client.received.data).partition(b"\r\n\r\n")
        if not head.startswith(b"HTTP/1.1 20") or b'],"problem":' in answer:
            kind = ShortOfMemoryError if b"short of memory" in answer else RuntimeError
            raise kind(f"{line} was answered with {head[:12]!r}, {answer[-200:]!r}")
        return answer

    def served_list(self) -> bytes:
        """What the PC program gets when it asks for `loks`."""
        self.ask_for_list()
        return self.awaited_list()

    def ask_for_list(self) -> None:
        self.pc.received.clear()
        self.pc.write(record.make(record.CONFIG_REQUEST, _CLIENT_HASH, b"loks\0\0\0\0"))

    def awaited_list(self) -> bytes:
        receiver, taken = StreamReceiver(), [0]

        def completes(received: bytes) -> bool:
            try:
                return receiver.feed(received) and not receiver.is_broadcast
            except StreamError as error:
                if error.cause != "interleaved":
                    raise
                return completes(received)  # the board has started afresh

        def is_complete() -> bool:
            records = [each for _, each in self._heard()[taken[0] :]]
            taken[0] += len(records)
            return any(map(completes, records))

        self._wait(is_complete, "serving the list", 100)
        return receiver.content()

    def put_mfx_locomotive_on_track(self) -> None:
        self.gleisbox.put_on_track(MfxDecoder.named("Köf II"))
        self.gleisbox.search()

    def await_registration(self) -> None:
        done = {"registered": 1, "unsaved": 0}
        for _ in range(20):
            self.pico.run(4 * SECOND_US)
            if status(self.pico).get("ports", {}).get("mfx") == done:
                return
        raise self._failure("mfx registration")

    def settled_free_bytes(self) -> int:
        """Once all work has ended. A list is compressed for many seconds before it is sent."""
        pico, idle_s = self.pico, 0
        deadline_us = pico.now_us + _LONGEST_WORK_US
        while idle_s < _SETTLING_S:
            if pico.now_us > deadline_us:
                raise RuntimeError("the board does not come to rest")
            busy_us = pico.busy_us
            self.pc.received.clear()
            pico.run(SECOND_US)
            is_sending = any(each[1] == record.CONFIG_STREAM for _, each in self._heard())
            is_working = pico.busy_us - busy_us > _IDLE_LOAD * SECOND_US
            idle_s = 0 if is_sending or is_working else idle_s + 1
        return self.free_heap_bytes(collect=True)

    def check_health(self) -> None:
        """Work may have been put off, but no port has failed and no client has gone."""
        report = self.report()
        troubles = [line for line in report["log"] if "Error" in line]
        for name, port in report["ports"].items():
            troubles += [f"{name}: {port[k]}" for k in ("restarts", "last_error") if k in port]
        if troubles or self.pico.resets or self._page.closed or self._phone.closed:
            raise RuntimeError("; ".join(troubles) or "the board reset, or dropped a client")

    def do_everything(self, after_each: Callable[[str], Any]) -> str:
        """With all four clients driving before and after. Returns what was refused, if any."""
        self.connect_clients()
        self.drive_from_every_client()
        after_each("clients")
        refused = ""
        try:
            self._work_on_lists(after_each)
        except ShortOfMemoryError:
            refused = self._job
        if refused == "import":
            listed = self.request("GET /api/roster?brief=1").count(b'"uid"')
            if listed != self._locomotives:
                raise RuntimeError(f"a refused import has left {listed} locomotives")
        self.drive_from_every_client()
        self.check_health()
        after_each("end")
        return refused

    def _work_on_lists(self, after_each: Callable[[str], Any]) -> None:
        text = locomotive_list(136)
        self._job = "import"
        self.request("PUT /api/roster/lokomotive.cs2", text)
        after_each(self._job)
        self._job = "serving"
        if self.served_list() != text:
            raise RuntimeError("the served list is not the one that was uploaded")
        after_each(self._job)
        if self.station == "gleisbox":
            self._job = "mfx"
            self.put_mfx_locomotive_on_track()
            self.await_registration()
        self._job = "setting"
        self.request("POST /api/settings", b'{"web.host_name": "layout"}')


def free_at_rest(setup: str) -> Result:
    free_bytes = BusyBoard(setup).boot().free_heap_bytes(collect=True)
    return Result(f"{free_bytes / 1000:.1f} kB", free_bytes >= MIN_FREE_BYTES)


def free_when_busy(setup: str) -> Result:
    board = BusyBoard(setup)
    board.boot()
    free: dict[str, int] = {}

    def note(job: str) -> None:
        if job in ("clients", "end"):
            free[job] = board.settled_free_bytes()

    refused = board.do_everything(note)
    remark = f"; {refused} refused for lack of memory" if refused else ""
    text = f"{free['clients'] / 1000:.1f} kB, then {free['end'] / 1000:.1f} kB{remark}"
    return Result(text, not refused and min(free.values()) >= MIN_FREE_BESIDE_CLIENTS_BYTES)


CASES = [
    Case(f"{name}_{setup}", title.format(setup), target, partial(measure, setup))
    for name, title, target, measure in (
        ("heap", "Free heap with default links and 100 locomotives: {}", "≥ 60 kB", free_at_rest),
        (
            "busy",
            "The same with four clients, then after a 160 kB import and the like: {}",
            "≥ 50 kB both times, nothing refused",
            free_when_busy,
        ),
    )
    for setup in STATIONS
]
