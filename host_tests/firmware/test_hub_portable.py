import asyncio

from gleislink.clock import ticks_add
from gleislink.cs2 import record
from gleislink.errors import GleislinkError, HardwareError
from gleislink_firmware.hub import journal
from gleislink_firmware.hub.port import Port, Station
from host_tests.portable import frame, text_of
from host_tests.rig import Rig

STOP, GO = "00004711#0000000000", "00004711#0000000001"


class Listener(Port):
    def __init__(self, hub, name="listener"):
        super().__init__(hub)
        self.name = name
        self.records, self.notices = [], []
        self.failure = None
        self.closes = 0

    def start(self):
        self.hub.listen(self, (record.SYSTEM,))

    def close(self):
        self.closes += 1

    def on_record(self, received):
        if self.failure:
            raise self.failure
        self.records.append(text_of(received))

    def on_notice(self, text):
        self.notices.append(text)


def numbered(count):
    return ["00084711#0000C003%04X" % number for number in range(count)]


def taken(reader):
    out, frames = bytearray(13), []
    while reader.take(out, 13):
        frames.append(text_of(out))
    return frames


def test_a_listener_gets_its_kinds_from_everyone_but_itself():
    rig = Rig()
    listener = Listener(rig.hub)
    rig.hub.add(listener)
    listener.publish(frame(GO))
    rig.say(STOP, "00304711#", "02004711#0000000000")
    assert listener.records == [STOP, "02004711#0000000000"]  # the priority does not matter
    assert rig.heard() == [GO]


def test_bytes_past_the_length_are_zeroed():
    rig = Rig()
    reader, out = journal.Reader(rig.hub.journal, 0), bytearray(13)
    rig.hub.publish(frame(GO)[:10] + b"abc", rig.client_source)
    assert reader.take(out, 13) == 13 and out == frame(GO)


def test_a_slow_reader_loses_its_oldest_counted_but_not_a_stop_that_holds():
    for start in (0, 0x3FFFFFFF - 300):  # also across the wrap of the sequence numbers
        for older, kept in (([GO, STOP], [STOP]), ([STOP, GO], []), ([STOP], [STOP])):
            rig = Rig()
            rig.hub.journal.cells[journal.HEAD] = start
            reader = journal.Reader(rig.hub.journal, 0)
            rig.say(*older + numbered(600))
            assert taken(reader) == kept + numbered(600)[-journal.CAPACITY :]
            assert reader.lost() == 600 - journal.CAPACITY + len(older) - len(kept)


def test_a_crashed_port_is_restarted_and_the_others_go_on():
    rig = Rig()
    crashing, healthy = Listener(rig.hub, "crashing"), Listener(rig.hub)
    rig.hub.add(crashing)
    rig.hub.add(healthy)
    crashing.failure = KeyError("bug")
    rig.say(STOP, STOP)
    assert healthy.records == [STOP, STOP] and crashing.closes == 1
    assert "bug" in rig.status()["ports"]["crashing"]["problem"] and "bug" in healthy.notices[0]
    crashing.failure = None
    rig.run_for(1500)
    rig.say(GO)
    assert crashing.records == [GO] and rig.status()["ports"]["crashing"] == {"restarts": 1}


class Ticker(Port):
    def __init__(self, hub, name, events, work=None):
        super().__init__(hub)
        self.name, self.events, self.work = name, events, work
        hub.add(self)

    def tick(self, now_ms):
        self.events.append(self.name)
        if self.work:
            self.work()

    def housekeep(self, now_ms):
        self.events.append(self.name.upper())


def test_the_links_get_a_look_between_any_two_hooks_of_a_tick():
    rig, events = Rig(), []
    Ticker(rig.hub, "a", events).poll = lambda: events.append(".")
    Ticker(rig.hub, "b", events)
    rig.run_for(500)
    assert "".join(events) == (".a.b." * 24 + ".a.b.A.B.") * 2


def test_a_tick_that_has_lasted_three_periods_is_finished_at_once():
    def take_long():
        rig.time_ms = ticks_add(rig.time_ms, 16)
        events.append(".")

    rig, events = Rig(), []
    Ticker(rig.hub, "a", events).poll = take_long
    for name in "bcd":
        Ticker(rig.hub, name, events)
    assert rig.hub.turn() and "".join(events) == ".a.bcd"


def test_a_tick_goes_on_past_a_hook_that_fails_and_passes_a_port_that_failed_meanwhile():
    rig, events = Rig(), []
    Ticker(rig.hub, "a", events, lambda: rig.hub.publish(frame(STOP), rig.client_source))
    Ticker(rig.hub, "b", events).flush = lambda: 1 // 0
    Ticker(rig.hub, "c", events, lambda: 1 // 0)
    Ticker(rig.hub, "d", events, lambda: 1 // 0)
    assert rig.hub.turn() and events == ["a", "c", "d"]


def test_a_port_that_could_not_be_woken_for_want_of_memory_can_be_woken_later():
    def no_memory():
        raise MemoryError

    rig, events = Rig(), []
    port = Ticker(rig.hub, "a", events)
    rig.hub.set_idle(port, True)
    find_hooks, rig.hub._find_hooks = rig.hub._find_hooks, no_memory
    try:
        rig.hub.set_idle(port, False)
    except MemoryError:
        rig.hub._find_hooks = find_hooks
    rig.hub.set_idle(port, False)
    rig.run_for(10)
    assert events == ["a"]


def test_a_crashed_task_is_restarted():
    class Tasked(Port):
        runs = 0

        async def run(self):
            self.runs += 1
            if self.runs == 1:
                raise ValueError("bug")
            self.hub.running = False

        def poll(self):
            pass

    class Clock(Port):
        def poll(self):
            rig.time_ms = (rig.time_ms + 5) & 0x3FFFFFFF

    rig = Rig()
    rig.time_ms = rig.hub._tick_at_ms = 0
    port = Tasked(rig.hub)
    rig.hub.add(port)
    rig.hub.add(Clock(rig.hub))
    asyncio.run(asyncio.wait_for(rig.hub.run(), 60))
    assert (port.runs, port.restarts) == (2, 1)


def test_commands_for_a_station_that_was_down_do_not_start_a_train():
    class Missing(Station):
        present = False

        def start(self):
            if not self.present:
                raise HardwareError("no chip")

    rig = Rig()
    station = Missing(rig.hub)
    rig.hub.add_station(station)
    rig.run_for(3000)
    rig.say(STOP, GO, "00084711#0000C00301F4")
    station.present = True
    rig.run_for(1500)
    out = bytearray(13)
    assert rig.hub.commands.pop(out) and text_of(out) == STOP
    assert not rig.hub.commands.pop(out) and rig.hub.log.lines == ["port: no chip"]


def test_a_stop_pressed_on_the_bus_cancels_a_waiting_go():
    rig = Rig()
    station = Station(rig.hub)
    rig.hub.add_station(station)
    rig.say(GO)
    station.publish(frame("0001533C#0000000000"))  # only the answer to an earlier Stop
    assert rig.hub.commands.status()["cancelled_by_stop"] == 0
    station.publish(frame("0000937C#0000000000"))
    assert not rig.hub.commands.pop(bytearray(13))


def test_lines_that_take_turns_do_not_fill_the_log():
    log = Rig().hub.log
    for text in ["first"] + ["gone", "back"] * 20 + ["gone"]:
        log.add(text)
    assert log.lines == ["first", "back", "gone"]


def test_the_user_is_told_once_of_commands_that_found_no_room():
    rig = Rig()
    listener = Listener(rig.hub)
    rig.hub.add(listener)
    rig.hub.add_station(Station(rig.hub))
    rig.say(*numbered(200))
    rig.run_for(1000)
    assert listener.notices == []
    rig.say(*numbered(200))
    rig.run_for(1000)
    assert len(listener.notices) == 1 and "dropped" in listener.notices[0]


def test_flash_may_be_written_while_a_stop_waits_for_a_dead_bus_but_not_while_commands_move():
    async def is_quiet(rig, moving):
        async def meanwhile():
            while True:
                await asyncio.sleep(0.1)
                rig.run_for(100)
                if moving:
                    rig.hub.commands.pop(bytearray(13))

        task = asyncio.create_task(meanwhile())
        try:
            await rig.quiet(100)
        except GleislinkError:
            return False
        finally:
            task.cancel()
        return True

    for moving in (False, True):
        rig = Rig()
        rig.hub.add_station(Station(rig.hub))
        rig.say(STOP, *numbered(100))
        assert asyncio.run(is_quiet(rig, moving)) != moving


class FailingPoller:
    """As on an ESP32 whose ESP-IDF has no heap left for select()."""

    def register(self, stream, events):
        pass

    def ipoll(self, wait_ms):
        raise OSError(5)


def test_streams_are_read_and_ports_tick_while_polling_fails():
    rig = Rig()
    rig.hub._poller = FailingPoller()
    port, events, ticks = Port(rig.hub), [], []
    port.tick = ticks.append
    rig.hub.add(port)
    rig.hub.watch(port, "usb", events.append)
    rig.run_for(50)
    assert len(ticks) == 5 and len(events) >= 5 and not port.problem
    assert "too little memory" in rig.hub.log.lines[0]
