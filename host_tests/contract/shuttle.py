"""A train that a route sends to and fro, while the board and the station pause at random."""

import random
from collections import deque

from gleislink.cs2 import automation
from gleislink_firmware.roster import LOCOMOTIVE, ROUTE, Roster
from host_tests.contract.board import TICK_MS, Board
from host_tests.contract.network import BOARD, Usb
from host_tests.contract.world import World

LEG_MS = 400  # from contact to contact
_TURNOUT = 33  # no keyboard on the bus acknowledges its answers
_STRAGGLING_MS = 50  # after a pause


class _Input:
    level = 1

    def value(self):
        return self.level


class Shuttle(World):
    """Pauses last up to `longest_ms`, and half of them begin as a command is on its way.

    In a pause the board stands still, or the station, or the station's answers are held back.
    """

    def __init__(self, station, seed, longest_ms):
        self._has_pins = station in ("gleisbox", "m6021")
        self._is_pulsed, self._is_m6021 = station == "dimax", station == "m6021"
        settings = {"s88.pins": "2,3"} if self._has_pins else {"dimax.contact_ms": 100}
        super().__init__(station, settings=settings)
        self.station.on_frame = lambda: None
        self.loc_id = 3 if station == "m6021" else 0xC003
        roster, steps = Roster(str(self.folder)), []
        roster.add(LOCOMOTIVE, {"name": "Railcar", "uid": self.loc_id}).now()
        for reverse in (0, 1):
            steps += [["turnout", _TURNOUT, reverse], ["direction", "Railcar", reverse]]
            steps += [["function", "Railcar", 0, reverse], ["speed", "Railcar", 400]]
            steps += [["contact", 2 - reverse, 1], ["speed", "Railcar", 0]]
        roster.add(ROUTE, {"name": "Shuttle", "steps": [*steps, ["repeat"]]}).now()
        self._chance, self._longest_ms = random.Random(seed), longest_ms
        self._inputs = [_Input(), _Input()]
        self._paused, self._until_ms, self._calm_until_ms = "", 0, 0
        self.pauses = []
        self.place_ms, self.arrivals, self.overrun_ms = LEG_MS // 2, 0, 0
        self._hold_answers_back(station)

    def _hold_answers_back(self, station):
        model, self._held = self.station.model, deque()
        if station == "m6021":
            transmit = model.transmit

            def transmit_late(frame):
                while self._paused == "answers" and self.now_ms < self._until_ms - TICK_MS:
                    yield 1000
                if self.now_ms < self._until_ms + _STRAGGLING_MS:
                    yield self._chance.uniform(0, 2000 * TICK_MS)
                return (yield from transmit(frame))

            model.transmit = transmit_late
        else:
            self._send, model._send = model._send, self._held.append

    def _start_board(self, lost_power):
        hardware = {"usb": lambda: Usb(self.network), "contacts": lambda pins: self._inputs}
        hardware |= self.station.plug_board_in()
        self.board = Board(self, BOARD, "interface", str(self.folder), self._settings, hardware)
        self.run_until(lambda: self.board.context.ready)
        self.run(1500)
        self.board.context.controls().set_power(True)
        self.run(500)
        self.board.context.controls().publish(automation.command(0x4711, 1, automation.ON))
        self.run_until(self.is_running)

    def is_running(self):
        return bool(getattr(self.board.context.port("routes"), "running", None))

    def speed(self):
        train = self.station.model.locomotives.get(self.loc_id)
        if not train or not self.station.model.power:
            return 0
        return train.speed if train.forward else -train.speed

    def run(self, duration_ms):
        for _ in range(duration_ms // TICK_MS):
            self.now_ms += TICK_MS
            if self.now_ms >= self._until_ms:
                self._paused = ""
            if self._paused != "board":
                self.board.tick()
                self.fail_if_crashed(self.board)
            if (
                self._is_m6021
                and not self._paused
                and self.now_ms < self._until_ms + _STRAGGLING_MS
            ):
                for _ in range(TICK_MS):  # so that the board acts between two late answers
                    self.station.model.bus.run(1000)
                    self.board.tick()
            elif self._paused != "station":
                self.station.tick(self.now_ms)
                while self._held and self._paused != "answers":
                    self._send(self._held.popleft())
            self._move_train()

    def _move_train(self):
        self.place_ms += TICK_MS * ((self.speed() > 0) - (self.speed() < 0))
        self.overrun_ms = max(self.overrun_ms, -self.place_ms, self.place_ms - LEG_MS)
        for index, is_on in enumerate((self.place_ms <= 0, self.place_ms >= LEG_MS)):
            if self._inputs[index].level == is_on:
                self._inputs[index].level = int(not is_on)
                self.arrivals += is_on
                if not self._has_pins:
                    self.station.model.set_contact(index + 1, is_on)
            elif is_on and self.speed() and self._is_pulsed and not self.now_ms % 100:
                self.station.model.set_contact(index + 1, True)  # the next axle

    def run_with_pauses(self, duration_ms):
        """Until the time is up or the route has ended."""
        chance, end_ms = self._chance, self.now_ms + duration_ms
        while self.now_ms < end_ms and self.is_running():
            hub = self.board.hub
            is_busy = hub.commands.waiting() or getattr(hub.station, "flying", None)
            if self.now_ms >= self._calm_until_ms and chance.random() < (0.1 if is_busy else 0.01):
                self._paused = chance.choice(("board", "station", "answers", "answers"))
                self._until_ms = self.now_ms + chance.randrange(self._longest_ms)
                self._calm_until_ms = self._until_ms + chance.randrange(50, 600)
                self.pauses.append((self.now_ms, self._paused, self._until_ms))
            self.run(TICK_MS)
