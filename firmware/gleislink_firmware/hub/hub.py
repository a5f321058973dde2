"""Carries records between ports, and gives each port its turns.

Frames move in a plain polling loop, because one pass through asyncio outlasts a short frame. That
loop is itself a task, and lets the others run every 10 ms, or after every turn on request. A turn
runs only one hook of a tick, so that a Stop never waits for them all.

What runs for every frame is viper, and calls bound methods that were looked up beforehand. On an
RP2040 such a call takes a quarter of the time of `self.method()` in bytecode. Other frequent code
is native where bytecode would put its large frame on the heap for each call.
"""

import sys

from gleislink.clock import ticks_add, ticks_diff, ticks_ms
from gleislink.heap import note_shortage
from gleislink.viper import const, micropython, ptr8, ptr32
from gleislink_firmware.compat import POLLIN, bind_methods, new_poller, yield_to_tasks
from gleislink_firmware.hub.commands import CommandQueue
from gleislink_firmware.hub.journal import CAPACITY, Journal, Reader
from gleislink_firmware.hub.layout import CONTACT_KINDS, OTHER_KINDS, LayoutState
from gleislink_firmware.hub.lifecycle import PortKeeper
from gleislink_firmware.internals.interpreter import task_watcher

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any

    from gleislink_firmware.hub.port import Port, Station
    from gleislink_firmware.interfaces import Poller

TICK_MS = const(10)
_HOUSEKEEP_TICKS = const(25)
_CONGESTED_DEPTH = const(208)
_MAX_IDLE_TICKS = const(255)
_HALF_PERIOD_MS = const(1 << 29)  # of a board's tick counter
_BACKLOG_MS = const(3)
_MOST_LATE_MS = const(20)
_CATCH_UP_TURNS = const(20)
_DOZE_MS = const(3)  # what a socket can wait more, should a flood end at that moment
_FLOOD_RECORDS = const(12)  # in a tick
_HEAD = const(0)  # as in hub.journal and hub.commands; viper folds only a module's own constants
_SERVED = const(10)
_SHORTAGES_A_TICK = const(4)  # more would keep the loop from its other ports
_SYSTEM = const(0)
_WRITE_CONFIG = const(0x10)  # the last kind that is about a locomotive
_CONSISTS = const(0x2C00 >> 10)
# By kind and length: power, mfx address, speed, direction, function, CV.
_QUERIES = ((0x00, 4), (0x06, 6), (0x08, 4), (0x0A, 4), (0x0C, 5), (0x0E, 7))

# What services answer: mfx's three, feedback, ping, status data, lists, routes, the board's own.
_QUESTIONS = b"\x02\x04\x06\x20\x22\x30\x3a\x40\x60\xf8"
_CONTACT = const(0x22)  # a question, unless it has 8 bytes
_ANSWERS_SHARE = const(6)  # one part in so many of the time; the links then take as much again
_DROP_MS = const(3)
_ANSWERS_CREDIT_MS = const(150)
_LONGEST_ANSWER_MS = const(10)  # the rest of a longer one was loading a module, or a collection

# Hub._hooked has, for each of these, the ports that define it, with their methods.
_HOOKS = ("flush", "tick", "housekeep", "on_command", "poll", "on_notice")
_FLUSH = const(0)
_TICK = const(1)
_HOUSEKEEP = const(2)  # after the tick's own hooks
_ON_COMMAND = const(3)
_POLL = const(4)
_ON_NOTICE = const(5)
_THIS_TICK = const(6)  # one of the above, as it was when the tick started

# Hub._kinds has these flags for each kind of record.
_KINDS = const(512)
_WANTED = const(1)  # as Reader.take_wanted() reads it
_ABOUT_CONTACT = const(2)
_ABOUT_LAYOUT = const(4)
_QUESTION = const(8)
_QUERY_SHIFT = const(4)  # above the flags: the length at which this kind is a mere query
_NOT_FOR_LINKS = const(0x100)  # as Journal.append() reads it

# Cells of Hub._state. The first six say what is left to do.
_PUBLISHED = const(0)
_QUEUED = const(1)
_HEARD = const(2)
_WATCH_CHANGED = const(3)
_NEW_TASKS = const(4)
_STEPS_LEFT = const(5)  # of a tick: a turn before each hook, and one after the last
_HURRYING = const(6)
_POLLED = const(7)
_STATION_SOURCE = const(8)
_FLOODED = const(9)
_TICKS = const(10)  # since the last housekeeping
_IDLE_TICKS = const(11)  # in which commands have waited, and none has gone
_SHORTAGES = const(12)
_POLL_FAILED = const(13)
_LAST_HEAD = const(14)  # the low bytes of these two counters, as the last tick saw them
_LAST_SERVED = const(15)
_ALL_ASKED_MS = const(16)  # its low byte; in a flood the sockets are asked once a millisecond
_KINDS_AT = const(17)  # Hub._kinds; a sixth variable in publish()'s closure would allocate


def _publisher(hub: "Any", cells: bytearray, parts: "Any") -> "Callable[[Any, int], bool]":
    @micropython.viper
    def publish(record, source) -> bool:  # type: ignore[no-untyped-def]
        state = ptr8(cells)
        data = ptr8(record)
        kind = (data[0] & 1) << 8 | data[1]
        flags = state[_KINDS_AT + kind]
        if flags & _WANTED and not state[_HEARD]:
            hub._skip_unwanted()  # nobody wanted anything before this one
            state[_HEARD] = 1
        append, feed_contact = parts
        query_length = flags >> _QUERY_SHIFT
        if query_length and data[4] == query_length and int(source) != state[_STATION_SOURCE]:
            append(record, int(source) | _NOT_FOR_LINKS)  # Rocrail would take it for an order
        else:
            append(record, source)
        state[_PUBLISHED] = 1
        if flags & _ABOUT_CONTACT:
            feed_contact(record)
        elif flags & _ABOUT_LAYOUT:
            hub._feed(record, kind)
        if int(source) == state[_STATION_SOURCE]:
            if kind == _SYSTEM:
                hub.commands.overhear(record)
        elif state[_STATION_SOURCE] and ptr8(hub._accepts)[kind]:
            state[_QUEUED] = 1
            if data[7] >> 2 == _CONSISTS and kind <= _WRITE_CONFIG and not data[5] | data[6]:
                return bool(hub.to_consist(record))
            return bool(hub.to_station(record))
        return True

    return publish


class Hub(PortKeeper):
    """publish(record, source) sends a record to everyone but `source`.

    It returns False if the station's queue had no room. A query about the track or a
    locomotive reaches the station and the listeners, but no link, unless it comes from the bus.
    """

    def __init__(
        self,
        clock: "Callable[[], int]" = ticks_ms,
        records: int = CAPACITY,
        layout: "LayoutState | None" = None,
    ) -> None:
        super().__init__(clock)
        self._tasks_are_due = task_watcher()
        self.journal = Journal(records)
        self.commands = CommandQueue()
        self.layout = layout or LayoutState()
        self.station: Station | None = None
        self.flash: Any = None  # the port that writes flash in the hub's turns, if the chip can
        self.running = True
        if sys.platform == "rp2":  # a quick station's way to publish between two slow writes
            self.take_arrivals: Callable[[int], object] = bool
        self.record_source = 0  # who sent the record that on_record() is being given
        self._state = bytearray(_KINDS_AT + _KINDS)
        self._kinds = memoryview(self._state)[_KINDS_AT:]
        for kind in CONTACT_KINDS + OTHER_KINDS:
            self._kinds[kind] = _ABOUT_CONTACT if kind in CONTACT_KINDS else _ABOUT_LAYOUT
        for kind, length in _QUERIES:
            self._kinds[kind] |= length << _QUERY_SHIFT
        for kind in _QUESTIONS:
            self._kinds[kind] |= _QUESTION
        self.is_swamped = False  # with questions; links then ask is_excess() before they publish
        self.ends_route: Callable[[Any], bool] | None = None
        self._paid_at_ms = clock()
        self._shed = self._shed_before = 0
        self._accepts: Any = None
        self._feed = self.layout.feed
        self._waiting = self.commands.waiting
        self.to_station: Callable[[Any], bool] = self.commands.push  # a service may stand between
        self.to_consist = self.to_station  # gets each command for a consist
        self.publish = _publisher(
            self, self._state, (self.journal.append, self.layout.feed_contact)
        )
        self._hooked: list[tuple[Any, ...]] = [()] * (_THIS_TICK + 1)
        self._called: list[Port | None] = [None]  # whose hook runs; viper cannot catch errors
        self._poller: Poller = new_poller()
        self._wired: Poller | None = None  # without the sockets, which take long to ask
        if sys.platform == "rp2":
            self._wired = new_poller()
        self._watched: dict[object, tuple[Port, Callable[[int], None]]] = {}
        calls = (clock, self._watched.get, self._hooked, self._called)
        self._calls: Any = calls + (self._call_each, self._start_tick, self._wired)
        counters = (self.journal.cells, self.commands.cells, self._waiting)
        self._tick_parts: Any = (self._state, self._hooked, clock) + counters
        bind_methods(self, "congested is_flooded _move")
        self._watch_changes: list[tuple[object, int]] = []
        self._listeners: dict[int, tuple[Any, ...]] = {}
        self._reader = Reader(self.journal, 0)
        self._skip_unwanted = self._reader.skip_all
        self._record = bytearray(13)
        self._tick_at_ms = self._hurry_until_ms = clock()
        self._dropped = 0

    def add_station(self, station: "Station") -> None:
        self.station = station
        self._state[_STATION_SOURCE] = station.source
        self._accepts = station.accepts
        self.add(station)

    def set_idle(self, port: "Port", idle: bool) -> None:
        """An idle port gets no flush() and no tick(). Changing this allocates."""
        if idle != port.idle:
            port.idle = idle
            try:
                self._find_hooks()
            except MemoryError:
                port.idle = not idle  # or asking again would change nothing
                raise

    def set_hook(self, port: "Port", name: str, hook: "Callable[..., None] | None") -> None:
        """Give a port one of its hooks, or take it away. Changing this allocates."""
        before = getattr(port, name, None)
        setattr(port, name, hook)
        try:
            self._find_hooks()
        except MemoryError:
            setattr(port, name, before)
            raise

    def congested(self) -> bool:
        """Whether a bulk sender should wait, because the queue is nearly full but moving."""
        return (
            self._waiting() >= _CONGESTED_DEPTH
            and self.station is not None
            and self.station.paces_links
            and self._state[_IDLE_TICKS] < self.station.stall_ticks
        )

    def notify(self, text: str) -> None:
        """Tell the user: in the log, and on every link that can show text."""
        self.log.add(text)
        self.log.notice, self.log.notice_ms = self.log.lines[-1], self.now_ms()
        self._call_each(self._hooked[_ON_NOTICE], text)

    def listen(self, port: "Port", kinds: "Iterable[int]") -> None:
        """Replace the kinds that port.on_record() gets. Listen to none while nobody cares."""
        for kind, ports in list(self._listeners.items()):
            self._listeners[kind] = tuple(other for other in ports if other is not port)
            if not self._listeners[kind]:
                del self._listeners[kind]
                self._kinds[kind] &= ~_WANTED
        for kind in kinds:
            self._listeners[kind] = self._listeners.get(kind, ()) + (port,)
            self._kinds[kind] |= _WANTED

    def watch(
        self, port: "Port", stream: object, handler: "Callable[[int], None]", events: int = POLLIN
    ) -> None:
        """Call handler(events) whenever `stream` is ready; it may now and then be wrong."""
        self._watched[stream] = (port, handler)
        self._watch_changes.append((stream, events))
        self._state[_WATCH_CHANGED] = 1

    def set_events(self, stream: object, events: int) -> None:
        """Change what a watched stream is waited for. Unlike watch(), this does not allocate."""
        if self._watch_changes:
            self._watch_changes.append((stream, events))
        elif stream in self._watched:
            self._register(stream, events)

    def _register(self, stream: object, events: int) -> None:
        self._poller.register(stream, events)
        if self._wired and self._watched[stream][0].is_wired:
            self._wired.register(stream, events)

    def is_flooded(self) -> bool:
        """Whether the last tick has seen more than 1,200 records a second."""
        return bool(self._state[_FLOODED])

    def unwatch(self, stream: object) -> None:
        if self._watched.pop(stream, None):
            self._watch_changes.append((stream, -1))
            self._state[_WATCH_CHANGED] = 1

    def hurry(self, duration_ms: int = 0) -> None:
        """Let tasks run after every turn for a while: call it when one has work to do."""
        until_ms = ticks_add(self.now_ms(), duration_ms)
        if not self._state[_HURRYING] or ticks_diff(until_ms, self._hurry_until_ms) > 0:
            self._hurry_until_ms = until_ms
        self._state[_HURRYING] = 1

    async def run(self) -> None:
        state, take_turns = self._state, self._take_turns
        try:
            while self.running:
                if state[_NEW_TASKS]:
                    self._start_tasks()
                    state[_NEW_TASKS] = 0
                take_turns(1 if state[_HURRYING] else TICK_MS, True)
                if state[_HURRYING]:
                    state[_HURRYING] = ticks_diff(self._hurry_until_ms, self.now_ms()) > 0
                if self._tasks_are_due():
                    left_ms = self.now_ms()
                    await yield_to_tasks()
                    self._catch_up(left_ms)
        finally:
            for port in reversed(self.ports):
                self._stop(port)

    def _catch_up(self, since_ms: int) -> None:
        """After a task has taken long, frames have piled up. They go before the next task."""
        for _ in range(_CATCH_UP_TURNS):
            now_ms = self.now_ms()
            if ticks_diff(now_ms, since_ms) < _BACKLOG_MS:
                return
            since_ms, head = now_ms, self.journal.cells[_HEAD]
            self._take_turns(0, False)
            if head == self.journal.cells[_HEAD]:
                return

    def turn(self, wait_ms: int = 0) -> bool:
        """Wait for input, then move everything that can move. Returns whether ports ticked."""
        return self._take_turns(wait_ms, False)

    def move_frames(self) -> None:
        """A turn without ticks, for a task or a tick's hook that cannot return for a while."""
        state, called = self._state, self._called[0]
        steps_left, state[_STEPS_LEFT] = state[_STEPS_LEFT], 0
        self._tick_at_ms = ticks_add(self.now_ms(), TICK_MS)
        self._take_turns(0, False)
        state[_STEPS_LEFT], self._called[0] = steps_left, called

    @micropython.native
    def _take_turns(self, longest_wait_ms: int, repeat: bool) -> bool:
        """One turn, or all of a tick; with `repeat`, all until a tick's end or a hurry."""
        while True:
            try:
                return self._move(longest_wait_ms, repeat)
            except Exception as error:
                port, self._called[0] = self._called[0], None
                if port:
                    self._hook_failed(port, error)
                elif isinstance(error, OSError) and not self._state[_POLL_FAILED]:
                    # Polling a socket takes ESP-IDF's heap. USB and the station need none.
                    note_shortage(self.log, "the network", "is slow")
                    self._state[_POLL_FAILED] = 1
                else:
                    raise error  # native code cannot raise again without naming it
                self._state[_PUBLISHED] = 1  # the ports after it have missed their flush

    @micropython.viper
    def _move(self, longest_wait_ms: int, repeat: bool) -> bool:
        state = ptr8(self._state)
        now_ms, entry_of, hooked, called, call_each, start_tick, wired = self._calls
        poller = self._poller
        tick_at_ms = int(self._tick_at_ms)
        last_stream = entry = called  # for none; viper would fix the type of None
        while True:
            if state[_WATCH_CHANGED]:
                self._apply_watch_changes()
                last_stream = called
            time_ms = int(now_ms())
            wait_ms = (tick_at_ms + _HALF_PERIOD_MS - time_ms) & (2 * _HALF_PERIOD_MS - 1)
            wait_ms -= _HALF_PERIOD_MS
            if wait_ms <= 0 and not state[_STEPS_LEFT]:
                tick_at_ms = int(start_tick())
                wait_ms = TICK_MS
            # If traffic has drawn a tick out, that ends first.
            is_on_time = wait_ms > -_MOST_LATE_MS
            if is_on_time:
                if state[_STEPS_LEFT] | state[_PUBLISHED] | state[_POLLED]:
                    wait_ms = 0
                elif wait_ms > longest_wait_ms:
                    wait_ms = longest_wait_ms
                asked = self if state[_POLL_FAILED] else poller
                if sys.platform == "rp2":
                    if state[_FLOODED] and state[_ALL_ASKED_MS] != time_ms & 0xFF:
                        state[_ALL_ASKED_MS] = time_ms & 0xFF
                        wait_ms = 0
                    elif state[_FLOODED]:
                        asked = wired
                        if wait_ms > _DOZE_MS:
                            wait_ms = _DOZE_MS
                for stream, events in asked.ipoll(wait_ms):
                    if stream is not last_stream:
                        last_stream = stream
                        entry = entry_of(stream)
                    if entry:
                        called[0], handler = entry
                        handler(events)
                        called[0] = None
                if state[_POLLED]:
                    if sys.platform != "esp32":
                        for port, hook in hooked[_POLL]:
                            called[0] = port
                            hook()
                        called[0] = None
                    else:
                        call_each(hooked[_POLL], None)
            if state[_QUEUED]:  # perhaps a Stop
                state[_QUEUED] = 0
                if sys.platform != "esp32":
                    for port, hook in hooked[_ON_COMMAND]:
                        called[0] = port
                        hook()
                    called[0] = None
                else:
                    call_each(hooked[_ON_COMMAND], None)
            if state[_PUBLISHED]:
                state[_PUBLISHED] = 0
                if sys.platform == "rp2":
                    has_flushed = False
                for port, hook in hooked[_FLUSH]:
                    if sys.platform == "rp2":
                        if has_flushed and state[_FLOODED] and is_on_time:
                            called[0] = self.station
                            self.take_arrivals(0)
                        has_flushed = True
                    called[0] = port
                    hook()
                called[0] = None
            if state[_HEARD]:
                self._tell_listeners()
            left = state[_STEPS_LEFT]
            if left:
                state[_STEPS_LEFT] = left - 1
                if left == 1:
                    return True
                port, hook = hooked[_THIS_TICK][1 - left]
                if not port.problem:
                    called[0] = port
                    hook(now_ms())
                    called[0] = None
            elif state[_HURRYING] or not repeat:
                return False

    def ipoll(self, wait_ms: int) -> "list[tuple[object, int]]":
        """Stands in for a poller that has failed, until the next tick: all streams are tried."""
        return [(stream, POLLIN) for stream in self._watched]

    def _call_each(self, hooks: "tuple[Any, ...]", argument: object) -> None:
        """On a Pico this is too slow for _move(). An ESP32 has no RAM for more viper code."""
        for port, hook in hooks:
            try:
                hook(argument) if argument is not None else hook()
            except Exception as error:
                self._hook_failed(port, error)

    @micropython.native
    def _tell_listeners(self) -> None:
        record = self._record
        while (source := self._reader.take_wanted(record, self._kinds)) >= 0:
            self.record_source, started_ms = source, -1
            if not record[1] & 1 and self._is_question(record):
                if source == self._state[_STATION_SOURCE] and self.is_excess(record):
                    self.drop_question()
                    continue
                started_ms = self.now_ms()
            for port in self._listeners[(record[0] & 1) << 8 | record[1]]:
                if port.source != source and not port.problem:
                    try:
                        port.on_record(record)
                    except Exception as error:
                        self._hook_failed(port, error)
            if started_ms >= 0:
                taken_ms = min(ticks_diff(self.now_ms(), started_ms), _LONGEST_ANSWER_MS)
                self._charge(started_ms, _ANSWERS_SHARE * taken_ms)
        self._state[_HEARD] = 0

    def _is_question(self, record: "bytes | bytearray") -> bool:
        kind = (record[0] & 1) << 8 | record[1]
        if kind == _SYSTEM:
            return record[4] == 4
        return self._kinds[kind] & _QUESTION > 0 and (kind != _CONTACT or record[4] < 8)

    def _charge(self, now_ms: int, cost_ms: int) -> None:
        owed_ms = ticks_diff(self._paid_at_ms, now_ms)
        if owed_ms < 2 * _ANSWERS_CREDIT_MS:
            owed_ms = cost_ms + (owed_ms if owed_ms > 0 else 0)
            self._paid_at_ms = ticks_add(now_ms, owed_ms)
            self.is_swamped |= owed_ms > _ANSWERS_CREDIT_MS

    def is_excess(self, record: "bytes | bytearray") -> bool:
        """Whether it is a question whose answer would leave too little time for driving."""
        if ticks_diff(self._paid_at_ms, self.now_ms()) <= _ANSWERS_CREDIT_MS:
            return False
        return self._is_question(record) and not (self.ends_route and self.ends_route(record))

    def drop_question(self) -> None:
        """Even that takes time, so a fast flood gets no answer until it ends."""
        self._shed = (self._shed + 1) & 0x1FFFFFFF
        self._charge(self.now_ms(), _DROP_MS)

    @micropython.viper
    def _start_tick(self):  # type: ignore[no-untyped-def]
        """Line its hooks up. Returns when the next tick is due."""
        cells, hooked, now_ms, journal_cells, command_cells, waiting = self._tick_parts
        state = ptr8(cells)
        state[_SHORTAGES] = state[_POLL_FAILED] = 0
        head = ptr32(journal_cells)[_HEAD] & 0xFF
        state[_FLOODED] = int((head - state[_LAST_HEAD]) & 0xFF >= _FLOOD_RECORDS)
        state[_LAST_HEAD] = head
        served = ptr32(command_cells)[_SERVED] & 0xFF
        if served != state[_LAST_SERVED] or not waiting():
            state[_LAST_SERVED] = served
            state[_IDLE_TICKS] = 0
        elif state[_IDLE_TICKS] < _MAX_IDLE_TICKS:
            state[_IDLE_TICKS] += 1
        state[_TICKS] += 1
        which = _TICK
        if state[_TICKS] == _HOUSEKEEP_TICKS:
            state[_TICKS] = 0
            which = _HOUSEKEEP
            self._housekeep(now_ms())
        hooked[_THIS_TICK] = hooks = hooked[which]
        state[_STEPS_LEFT] = int(len(hooks)) + 1
        self._tick_at_ms = due_ms = ticks_add(now_ms(), TICK_MS)
        return due_ms

    def _housekeep(self, now_ms: int) -> None:
        if ticks_diff(self._paid_at_ms, now_ms) <= 0:
            self._paid_at_ms, self.is_swamped = now_ms, False
        if self._shed != self._shed_before:
            self._shed_before = self._shed
            self.notify("questions were dropped: they came faster than the board answers them")
        if self._dropped != self.commands.dropped():
            self._dropped = self.commands.dropped()
            self.notify("commands were dropped: they came faster than the station takes them")
        self._restart_failed(now_ms)

    def _apply_watch_changes(self) -> None:
        # Deferred, because a poller must not change while its events are being read.
        for stream, events in self._watch_changes:
            if events < 0:
                self._poller.unregister(stream)
                if self._wired:
                    self._wired.unregister(stream)
            elif stream in self._watched:
                self._register(stream, events)
        self._watch_changes.clear()
        self._state[_WATCH_CHANGED] = 0

    def _prepare_for(self, port: "Port") -> None:
        if port is self.station:
            self.commands.expire()  # what waited while it was down must not start a train now
        self._state[_NEW_TASKS] |= hasattr(port, "run")

    def _detach(self, port: "Port") -> None:
        self.listen(port, ())
        for stream, (owner, _) in list(self._watched.items()):
            if owner is port:
                self.unwatch(stream)

    def _hook_failed(self, port: "Port", error: BaseException) -> None:
        """A full heap is not the port's fault, so it keeps its clients and misses one turn."""
        if isinstance(error, MemoryError) and self._state[_SHORTAGES] < _SHORTAGES_A_TICK:
            self._state[_SHORTAGES] += 1
            note_shortage(self.log, port.name)
        else:
            self._crash(port, error)

    def _find_hooks(self) -> None:
        hooked = self._hooked[:]  # a full heap must not leave them half changed
        for index, hook in enumerate(_HOOKS):
            resting = index <= _TICK
            hooked[index] = (hooked[_TICK] if index == _HOUSEKEEP else ()) + tuple(
                (port, getattr(port, hook))
                for port in self.ports
                if getattr(port, hook, None) and not (port.problem or (resting and port.idle))
            )
        self._hooked[:] = hooked
        self._state[_POLLED] = bool(hooked[_POLL])

    def status(self) -> "dict[str, Any]":
        return {
            "layout": self.layout.status(),
            "commands": self.commands.status(),
            "questions_dropped": self._shed,
            "unheard": self._reader.overtaken(),
            "ports": self._port_status(),
            "log": self.log.lines,
        }
