"""Cases in which frames cross the board at the wire's limit."""

from collections.abc import Callable
from functools import partial
from statistics import median

from gleislink_firmware.hub.hub import TICK_MS
from gleislink_tools.bench import traffic
from gleislink_tools.bench.case import Case, Result
from gleislink_tools.bench.rig import SECOND_US, Rig, on_booted_rig
from gleislink_tools.bench.sweep import Delays, sweep, works_through_step
from gleislink_tools.emulator.network import TcpClient
from gleislink_tools.models.can_bus import Frame

FRAMES = 2000
_WEB_PORT = 80
_PAGE_REQUEST = b"GET / HTTP/1.1\r\nHost: 10.0.0.2\r\nAccept-Encoding: gzip\r\n\r\n"
_FULL_QUEUE = 208  # from here on the board holds a sender back
_SENT_WHILE_FILLING = 10
_FILLINGS = 6  # each makes up for what was sent during the one before
_ANNOUNCING_US = 2_500_000  # MicroPython's last mDNS announcement comes 2 s after `ready`
_SWEPT_US = 4_600_000  # the LED's code for a silent Gleisbox fits, and so does waking that
_STRETCHES = 24  # more than the housekeeping ticks in that time
_LEAST_SHARE_OF_TICKS = 0.9
_STOPS = 10
_TIME_TO_FILL = 600  # frames that leave while the board reads that many more than it sends


def _collect_meanwhile(rig: Rig) -> None:
    rig.pico.after(200_000, lambda: rig.ask_probe(collect=True))


def to_usb(make: Callable[[int], list[Frame]], median_ms: float | None, rig: Rig) -> Result:
    """Without a limit for the median, it runs across a collection."""
    frames = make(FRAMES)
    if median_ms is None:
        _collect_meanwhile(rig)
    rig.carry(frames)
    found = rig.from_bus(frames, rig.usb.received.records())
    if median_ms is None:
        longest_ms = max(found.delays_ms, default=0)
        return Result(
            f"{found}, longest {longest_ms:.0f} ms", found.is_whole and rig.probe_answered()
        )
    text = f"{found}, median {found.median_ms:.2f} ms"
    return Result(text, found.is_whole and found.median_ms <= median_ms)


def load(rig: Rig) -> Result:
    frames = traffic.contact_events(FRAMES // 4)
    share = rig.carry(frames)
    whole = rig.from_bus(frames, rig.usb.received.records()).is_whole
    return Result(f"{100 * share:.0f} %", whole and share <= 0.45)


def to_udp(rig: Rig) -> Result:
    frames = traffic.contact_events(FRAMES)
    rig.usb.close()
    rig.udp_client()
    rig.carry(frames)
    found = rig.from_bus(frames, rig.udp_arrivals())
    text = f"{found}, median {found.median_ms:.2f} ms"
    return Result(text, found.is_whole and found.median_ms <= 0.6)


def connect_everyone(rig: Rig) -> tuple[TcpClient, TcpClient]:
    """A UDP program and three TCP clients. Returns the two that are not stalled."""
    rig.udp_client()
    first, second, stalled = (rig.tcp_client(host) for host in (11, 12, 13))
    stalled.silent = True
    return first, second


def to_everyone(with_page: bool, rig: Rig) -> Result:
    frames = traffic.contact_events(FRAMES)
    first, second = connect_everyone(rig)
    if with_page:
        browser = rig.network.connect(_WEB_PORT, 14)
        browser.write(_PAGE_REQUEST)
        _collect_meanwhile(rig)
    rig.carry(frames)
    streams = [client.received.records() for client in (rig.usb, first, second)]
    found = [rig.from_bus(frames, arrivals) for arrivals in (*streams, rig.udp_arrivals())]
    worst = traffic.Delivery(max(d.lost for d in found), max(d.reordered for d in found), [])
    slowest_ms = max(each.percentile_99_ms for each in found)
    text = f"{worst}, 99th percentile {slowest_ms:.1f} ms"
    if not with_page:
        return Result(text, worst.is_whole and slowest_ms <= 3)
    rig.pico.run_until(lambda: browser.closed, 20 * SECOND_US)
    served = browser.received.data[9:12] == b"200"
    page_s = (
        browser.received.time_us(len(browser.received.data) - 1) - browser.received.time_us(0)
    ) / SECOND_US
    text += f", page in {page_s:.1f} s" if served else ", no page"
    return Result(text, worst.is_whole and served and rig.probe_answered())


def to_bus(rig: Rig) -> Result:
    frames = traffic.speed_commands(FRAMES)
    rig.usb.write(b"".join(frame.record() for frame in frames))
    rig.pico.run_until(lambda: not rig.usb.unsent_bytes(), 20 * SECOND_US)
    rig.pico.run(SECOND_US / 2)
    carried, own = rig.can.wire.carried, set(frames)
    found = traffic.delivery(frames, [(0, f.record()) for f in frames], traffic.on_wire(carried))
    places = [at for at, entry in enumerate(carried) if entry.frame in own]
    span = carried[places[0] : places[-1] + 1]
    needed_us = sum(entry.frame.duration_s for entry in span[1:]) * SECOND_US
    share = needed_us / (span[-1].end_us - span[0].end_us)
    return Result(f"{found}, {100 * share:.1f} %", found.is_whole and share >= 0.95)


def _has_carried(rig: Rig, count: int) -> bool:
    return len(rig.can.wire.carried) >= count


def _stop_delay_us(rig: Rig) -> float:
    """Until the controller is told to send the Stop, which must then appear on the wire."""
    pico, carried = rig.pico, rig.can.wire.carried
    requested_us: dict[Frame, float] = {}
    before = len(carried)

    def note_request(frame: Frame) -> None:
        requested_us.setdefault(frame, pico.now_us)

    def is_on_wire() -> bool:
        return any(entry.frame == traffic.STOP for entry in carried[before:])

    rig.can.chip.on_request = note_request
    rig.usb.write(traffic.STOP.record())
    pico.run_until(lambda: not rig.usb.unsent_bytes(), step_us=500)
    pico.run_until(is_on_wire, SECOND_US / 5, step_us=500)
    return requested_us[traffic.STOP] - rig.usb.sent.time_us(len(rig.usb.sent.data) - 1)


def stop_at_any_moment(rig: Rig) -> Result:
    """The queue is filled up again after each tick, which shows by its look at the USB port."""
    pico, usb, command = rig.pico, rig.usb, traffic.speed_commands(1)[0]
    waiting = counted = ticks = looks = 0

    def fill_queue() -> None:
        nonlocal waiting, counted
        carried = rig.can.wire.carried
        waiting -= sum(entry.frame == command for entry in carried[counted:])
        counted = len(carried)
        if waiting < _FULL_QUEUE:
            missing = _FULL_QUEUE - waiting + _SENT_WHILE_FILLING
            usb.write(command.record() * missing)
            waiting += missing
            pico.run_until(lambda: not usb.unsent_bytes(), step_us=100)
            pico.run(100)
            while works_through_step(pico):
                pass

    def fill_after_tick() -> None:
        nonlocal ticks, looks
        if usb.frame_number_reads != looks:
            ticks += 1
            fill_queue()
            looks = usb.frame_number_reads

    pico.run(_ANNOUNCING_US)
    for _ in range(_FILLINGS):
        fill_queue()
    looks_before = looks = usb.frame_number_reads
    delays = sweep(pico, partial(_stop_delay_us, rig), _SWEPT_US, fill_after_tick, _STRETCHES)
    if ticks < _LEAST_SHARE_OF_TICKS * max(looks - looks_before, _SWEPT_US / 1000 / (TICK_MS + 1)):
        raise RuntimeError(f"the sweep met only {ticks} ticks, so it may have missed the longest")
    return Result(str(delays), delays.longest_ms <= 1.5)


def stop_behind(flood: bool, rig: Rig) -> Result:
    """A few tries, for where a Stop waits far longer than any tick takes."""
    delays_ms = []
    for attempt in range(_STOPS):
        rig.can.wire.carried.clear()
        frames = traffic.speed_commands(_FULL_QUEUE + _TIME_TO_FILL + attempt)
        rig.usb.write(b"".join(frame.record() for frame in frames))
        if not flood:
            sent = len(frames) - _FULL_QUEUE
            rig.pico.run_until(partial(_has_carried, rig, sent), step_us=50)
        try:
            delays_ms.append(_stop_delay_us(rig) / 1000)
        except TimeoutError:
            return Result("the Stop was lost", False)
        rig.pico.run(SECOND_US / 5)
    return Result(str(Delays(median(delays_ms), max(delays_ms), _STOPS)), max(delays_ms) <= 1.5)


def _case(
    name: str, title: str, target: str, measure: Callable[[Rig], Result], baseline: bool = True
) -> Case:
    plain = (lambda: on_booted_rig(measure, baseline=True)) if baseline else None
    return Case(name, title, target, lambda: on_booted_rig(measure), plain)


_PROMPT, _WHOLE = "0 lost, in order, median ≤ {} ms", "0 lost, in order"
_SHORT, _LONG = traffic.empty_frames, traffic.contact_events
CASES = [
    _case(
        "usb-empty", "3,731 frames/s to USB", _PROMPT.format(0.25), partial(to_usb, _SHORT, 0.25)
    ),
    _case("usb-full", "1,908 frames/s to USB", _PROMPT.format(0.4), partial(to_usb, _LONG, 0.4)),
    _case(
        "gc-empty",
        "3,731 frames/s to USB, across a collection",
        _WHOLE,
        partial(to_usb, _SHORT, None),
    ),
    _case(
        "gc-full",
        "1,908 frames/s to USB, across a collection",
        _WHOLE,
        partial(to_usb, _LONG, None),
    ),
    _case("load", "Processor load at 1,908 frames/s to USB", "≤ 45 %", load, baseline=False),
    _case("udp", "1,908 frames/s to UDP", "0 lost, median ≤ 0.6 ms", to_udp),
    _case(
        "everyone",
        "1,908 frames/s to USB, UDP and two TCP clients, a third stalled",
        "0 lost, 99th percentile ≤ 3 ms",
        partial(to_everyone, False),
    ),
    _case(
        "page",
        "The same, with the web page loading and a collection",
        "0 lost",
        partial(to_everyone, True),
        baseline=False,
    ),
    _case("to-bus", "USB to the bus, as a share of the wire's rate", "in order, ≥ 95 %", to_bus),
    Case(
        "stop",
        "Stop from its last USB byte to the CAN controller, behind a full queue",
        "≤ 1.5 ms",
        lambda: on_booted_rig(stop_at_any_moment),
        lambda: on_booted_rig(partial(stop_behind, False), baseline=True),
    ),
    _case(
        "stop-flood",
        "The same, with MicroPython's USB buffers full as well",
        "",
        partial(stop_behind, True),
    ),
]
