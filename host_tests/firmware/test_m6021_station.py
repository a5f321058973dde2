"""The station role: hub, station and real driver, on the bit-level bus with modelled devices."""

import random
from functools import partial

import pytest

from gleislink_firmware.hub.layout import POWER_OFF, POWER_ON, POWER_UNKNOWN
from gleislink_tools.models.m6021_bus import GO, SCL, SDA, STOP, Device
from gleislink_tools.models.m6021_central import CentralUnit6020, ControlUnit
from gleislink_tools.models.m6021_devices import Control80f, Interface, Keyboard, Memory
from host_tests import m6021_rig, serial_rig
from host_tests.serial_rig import accessory, brake, direction, function, speed

STOP_FRAME, GO_FRAME, HALT_FRAME = serial_rig.STOP, serial_rig.GO, serial_rig.HALT


@pytest.fixture(params=[False, True], ids=["interrupt", "polled"])
def beside_central(request):
    return partial(m6021_rig.beside_central, polled=request.param)


def h0_mode(bus):
    return ControlUnit(bus, extended=False)


@pytest.mark.parametrize(
    "make_central, mode, frames",
    [
        (ControlUnit, "extended", ["fe141828", "14fe18a8"]),
        (h0_mode, "H0", ["fe141808", "14fe1808"]),
        (CentralUnit6020, "H0", ["fe141808", "14fe1808"]),
    ],
)
def test_a_speed_goes_out_in_the_central_units_form_and_is_confirmed(
    beside_central, make_central, mode, frames
):
    with beside_central(make_central) as rig:
        assert (rig.station.status()["mode"], rig.hub.layout.power()) == (mode, POWER_ON)
        rig.say(speed(24, 500))
        assert rig.reports() == []
        rig.run_for(20)
        assert rig.bus.frames() == frames
        assert rig.reports() == ["09#0000001801F4"]


def test_light_and_functions_keep_the_rest_and_80_is_sent_as_00(beside_central):
    with beside_central() as rig:
        rig.say(speed(80, 1000), function(80, 0, 1), function(80, 1, 1), function(80, 4, 1))
        rig.say(function(80, 1, 0))
        rig.run_for(60)
        assert rig.bus.frames()[::2] == [
            "fe14002f",
            "fe14003f",
            "fe540001",
            "fe540009",
            "fe540008",
        ]
        locomotive = rig.central.locomotives[80]
        assert (locomotive.step, locomotive.functions) == (14, {0, 4})
        assert len(rig.reports()) == 5 and rig.hub.layout.functions(80, 0, 5) == 0b10001


@pytest.mark.parametrize("make_central", [ControlUnit, h0_mode])
def test_absolute_direction_becomes_the_reverse_toggle(beside_central, make_central):
    with beside_central(make_central) as rig:
        rig.say(speed(5, 500), direction(5, 1))
        rig.run_for(50)
        locomotive = rig.central.locomotives[5]
        assert (locomotive.forward, locomotive.step) == (True, 7)
        rig.say(direction(5, 2), direction(5, 2))
        rig.run_for(200)
        assert (locomotive.forward, locomotive.position) == (False, 0)
        assert rig.reports()[-2:] == ["0B#0000000502"] * 2
        rig.say(direction(5, 3), speed(5, 70))
        rig.run_for(200)
        assert (locomotive.forward, locomotive.step) == (True, 1)
        assert (rig.hub.layout.forward(5), rig.hub.layout.speed(5)) == (True, 70)


def test_a_direction_from_before_the_boot_is_learnt_from_the_answer(beside_central):
    with beside_central() as rig:
        rig.desk.throttles[0].reverse(7)
        rig.desk.throttles[0].drive(8, 0)
        rig.bus.run(100_000)  # the board is not looking
        rig.say(direction(7, 1))
        rig.run_for(200)
        assert rig.central.locomotives[7].forward and rig.reports()[-1] == "0B#0000000701"


@pytest.mark.parametrize("make_central, holder", [(ControlUnit, "throttle 1"), (h0_mode, "a thr")])
def test_an_occupied_locomotive_is_reported_with_its_real_speed(
    beside_central, make_central, holder
):
    with beside_central(make_central) as rig:
        rig.desk.throttles[0].drive(24, 7)
        rig.settle(20)
        rig.say(speed(24, 1000))
        rig.run_for(20)
        assert "locomotive 24: it is occupied by " + holder in rig.notices()
        assert rig.reports() == ["09#0000001801CF"] and rig.central.locomotives[24].step == 7


def test_takeover_is_a_setting(beside_central):
    with beside_central(settings={"m6021.takeover": True}) as rig:
        rig.desk.throttles[0].drive(24, 7)
        rig.settle(20)
        rig.say(speed(24, 1000))
        rig.run_for(30)
        assert rig.bus.frames() == ["fe14182f", "14fe18c2", "fe14184f", "14fe18af"]
        assert rig.reports() == ["09#0000001803E8"]


def test_dcc_loc_ids_are_answered_as_they_came_and_others_are_refused(beside_central):
    with beside_central() as rig:
        rig.say(speed(0xC003, 500), accessory(0x38FF, 1, 1))
        rig.run_for(30)
        assert rig.reports() == ["09#0000C00301F4", "17#000038FF0101"]
        assert rig.central.locomotives[3].step == 7 and rig.central.accessories == {0x30FF: 1}
        rig.say(speed(4, 0))
        rig.run_for(20)
        rig.desk.throttles[1].drive(3, 14)
        rig.settle(20)
        assert rig.hub.layout.speed(0xC003) == rig.hub.layout.speed(3) == 1000
        rig.say(speed(4, 500))
        rig.settle(20)
        rig.say("00084711#0000C004")
        assert rig.reports()[-1] == "09#0000C00401F4"
        for frame, reason in (
            (speed(81, 1), "locomotive 81: the station has no such address"),
            (speed(0x4005, 1), "0x4005"),
            (speed(0xC000, 1), "0xC000"),
            (function(3, 5, 1), "F5 is above F4"),
            (accessory(0x3100, 0, 1), "accessory 257: the highest is 256"),
            (accessory(0x3001, 2, 1), "positions 0 and 1"),
        ):
            rig.say(frame)
            assert reason in rig.hub.log.lines[-1]
        assert rig.bus.frames() == []


def test_every_coil_gets_its_pulse_and_is_switched_off_again(beside_central):
    with beside_central(settings={"safety.max_coil_ms": 300}) as rig:
        rig.say(accessory(0x3016, 1, 1), accessory(0x3016, 1, 0), accessory(0x3017, 0, 1))
        rig.run_for(80)
        assert rig.central.coils_on == {(0x3016, 1)} and rig.desk.keyboards[1].lamps == {7: True}
        rig.run_for(100)
        assert rig.central.coils_on == {(0x3017, 0)}
        rig.run_for(300)
        assert rig.central.coils_on == set()
        assert rig.bus.frames()[::2] == ["fe221d", "fe2210", "fe221e", "fe2210"]
        assert rig.reports() == [
            "17#000030160101",
            "17#000030160100",
            "17#000030170001",
            "17#000030170000",
        ]
        rig.desk.keyboards[0].press(1, True)  # and a key that sticks
        rig.run_for(100)
        assert rig.central.coils_on
        rig.run_for(300)
        assert not rig.central.coils_on


def test_a_coil_that_a_stop_caught_on_is_released_after_go(beside_central):
    with beside_central() as rig:
        rig.say(accessory(0x3000, 1, 1))
        rig.run_for(120)
        rig.say(STOP_FRAME, accessory(0x3000, 1, 0), accessory(0x3009, 1, 1))
        rig.run_for(200)
        assert rig.central.coils_on and "accessory 10: the track is off" in rig.notices()
        rig.bus.press(GO)
        rig.run_for(100)
        assert not rig.central.coils_on and 0x3009 not in rig.central.accessories


def test_what_people_do_on_real_devices_reaches_the_clients(beside_central):
    def equip(bus):
        return Keyboard(bus, 2, made_after_2000=True), Memory(bus), Control80f(bus), Interface(bus)

    with beside_central(equip=equip) as rig:
        keyboard, memory, throttle, interface = rig.desk
        for act, responses in (
            (lambda: keyboard.tap(3, True), ["17#000030220101", "17#000030220100"]),
            (lambda: memory.run_route([(256, False)]), ["17#000030FF0001", "17#000030FF0000"]),
            (lambda: interface.throw(2, True), ["17#000030010101", "17#000030010100"]),
            (lambda: throttle.drive(80, 7, True), ["09#0000005001CF", "0D#000000500001"]),
            (lambda: throttle.reverse(80, True), ["09#000000500000", "0B#0000005002"]),
            (lambda: throttle.set_functions(80, [2]), ["0D#000000500201"]),
            (lambda: interface.set_functions(80, [3]), ["0D#000000500200", "0D#000000500301"]),
            (lambda: interface.drive(80, 3), []),  # occupied
            (lambda: interface.reverse(9), ["0B#0000000902"]),
            (lambda: throttle.drive(9, 14, force=True), ["09#0000000903E8"]),
        ):
            act()
            rig.run_for(140)
            reports = rig.reports()
            assert reports[1::2] == responses
            assert [text[2:] for text in reports[::2]] == [text[2:] for text in responses]
        assert "fefefe00" in rig.bus.frames() and "fe415004" in rig.bus.frames()


def test_the_hidden_codes_clear_and_recall():
    with m6021_rig.beside_central() as rig:
        throttle, layout = rig.desk.throttles[0], rig.hub.layout

        def enter(code):
            throttle.drive(code, 0)
            throttle.drive(93, 0)
            rig.run_for(100)

        throttle.reverse(5)
        throttle.drive(5, 7)
        throttle.drive(6, 14, light=True)
        throttle.set_functions(6, [4])
        rig.run_for(100)
        rig.central.reset()
        rig.run_for(400)
        assert (layout.speed(5), layout.speed(6), layout.forward(5)) == (0, 0, True)
        enter(97)
        assert (layout.speed(5), layout.forward(5)) == (463, False)
        assert (layout.speed(6), layout.functions(6, 0, 5)) == (1000, 0b10001)
        assert rig.bus.frames()[-2:] == ["fe026320", "02fe63e0"]
        enter(92)
        enter(94)
        assert (len(rig.central.locomotives), rig.central.version_blinks) == (80, 1)
        assert layout.speed(6) == 1000
        enter(91)
        assert (layout.speed(6), layout.functions(6, 0, 5), layout.forward(5)) == (0, 0, True)


def test_after_a_reset_the_board_takes_its_number_from_the_chain_and_passes_it_on():
    with m6021_rig.beside_central() as rig:
        neighbour = Control80f(rig.bus)
        assert rig.station.status()["device"] == 10
        rig.bus.press(STOP, GO, duration_us=1_100_000)
        rig.run_for(1400)
        assert (rig.station.status()["device"], neighbour.number) == (3, 4)
        rig.say(speed(1, 1))
        rig.run_for(20)
        assert rig.central.holders[3] == 1


def test_stop_and_go_use_the_wires_and_are_confirmed_by_the_central_unit(beside_central):
    with beside_central() as rig:
        rig.say(STOP_FRAME)
        assert not rig.central.power and rig.reports() == []
        rig.run_for(60)
        assert rig.reports() == ["01#0000000000"] and rig.bus.frames() == ["fe3e30", "3e"]
        rig.say(GO_FRAME)  # while STOP is still raised
        rig.run_for(300)
        assert rig.central.power and rig.reports() == ["01#0000000001"]
        rig.say(GO_FRAME)
        rig.say(STOP_FRAME)
        rig.run_for(300)
        assert not rig.central.power and not any(rig.bus.raised.values())


def test_the_real_buttons_and_a_short_are_reported(beside_central):
    with beside_central() as rig:
        for act, sub_command, wait_ms in (
            (lambda: rig.bus.press(STOP), "00", 300),
            (lambda: rig.bus.press(GO), "01", 300),
            (rig.central.short_circuit, "00", 1100),
        ):
            act()
            rig.run_for(wait_ms)
            assert rig.reports() == [f"{kind}#00000000{sub_command}" for kind in ("00", "01")]


def test_stop_waits_for_a_held_go_button_and_go_never_follows_a_held_stop(beside_central):
    with beside_central() as rig:
        rig.bus.press(GO, duration_us=200_000)
        rig.run_for(10)
        rig.say(STOP_FRAME)
        rig.run_for(400)
        assert not rig.central.power
        rig.bus.press(STOP, duration_us=200_000)
        rig.run_for(10)
        rig.say(GO_FRAME)
        rig.run_for(700)
        assert not rig.central.power and "did not come on" in rig.notices()


def test_with_200_commands_queued_stop_is_the_next_thing_on_the_wire(beside_central):
    with beside_central() as rig:
        rig.say(GO_FRAME, *(function(n % 50 + 1, n // 50 + 1, 1) for n in range(201)), GO_FRAME)
        assert rig.hub.commands.waiting() > 200
        started = len(rig.bus.transfers)
        rig.say(STOP_FRAME)
        assert rig.bus.raised[STOP] and not rig.central.power
        assert not any(frame.startswith("fe") for frame in rig.bus.frames()[started:])
        rig.run_for(2000)
        assert not rig.hub.commands.waiting() and not rig.central.power
        assert rig.central.locomotives[50].functions == {1, 2, 3, 4}


def test_stop_goes_ahead_of_a_probe_that_is_due(beside_central):
    with beside_central() as rig:
        rig.station._power.probe_ticks = 1
        asked_us = rig.bus.now_us
        rig.say(STOP_FRAME)
        assert rig.bus.raised[STOP] and rig.bus.frames() == [] and rig.bus.now_us - asked_us < 100


def test_halt_and_emergency_stop_overtake_the_queue(beside_central):
    with beside_central() as rig:
        rig.say(speed(1, 500), speed(0xC002, 500), speed(3, 500))
        rig.settle(40)
        rig.say(*(function(n + 10, 1, 1) for n in range(20)))
        rig.say(brake(0xC002), HALT_FRAME)
        rig.run_for(50)
        assert rig.bus.frames()[2:10:2] == ["fe140220", "fe140120", "fe140320", "fe140220"]
        assert {"01#0000C00203", "01#0000000002"} <= set(rig.reports()) and rig.central.power


def test_a_halt_that_a_hand_throttle_blocks_cuts_the_power(beside_central):
    with beside_central() as rig:
        rig.desk.throttles[0].drive(24, 7)
        rig.say(speed(25, 500))
        rig.settle(30)
        rig.say(HALT_FRAME)
        rig.run_for(100)
        assert rig.central.locomotives[25].step == 0
        assert not rig.central.power and rig.hub.layout.power() == POWER_OFF
        assert "24: it is occupied by throttle 1, and was not stopped" in rig.notices()


def test_with_a_broken_stop_wire_every_locomotive_is_halted(beside_central):
    with beside_central() as rig:
        rig.central.on_wire = lambda wire, high: None
        rig.say(speed(1, 500))
        rig.settle(20)
        rig.say(STOP_FRAME)
        rig.run_for(600)
        assert rig.central.locomotives[1].step == 0 and "check the STOP wire" in rig.notices()
        assert "01#0000000000" not in rig.reports()


@pytest.mark.parametrize("who_presses_go", ["board", "person"])
def test_a_stopped_6020_holds_the_bus_while_the_hub_runs_on(beside_central, who_presses_go):
    with beside_central(CentralUnit6020) as rig:
        rig.central.short_circuit()
        rig.say(speed(24, 500), function(24, 1, 1))
        rig.run_for(3000)
        assert rig.bus.levels == [False, False] and rig.hub.layout.power() == POWER_OFF
        assert rig.station.fault() == "" and "stopped 6020" in rig.station.status()["lines"]
        rig.heard()
        asked_us = rig.bus.now_us
        rig.say("00304711#")
        assert rig.heard()[0].startswith("0031") and rig.bus.now_us - asked_us < 1000
        rig.say(GO_FRAME) if who_presses_go == "board" else rig.bus.press(GO)
        rig.run_for(300)
        assert rig.bus.frames()[:4] == ["fe141808", "14fe1808", "fe541801", "54fe1801"]
        assert "09#0000001801F4" in rig.reports() and rig.hub.layout.power() == POWER_ON


def test_a_6020_that_holds_a_keyboards_answer_is_no_fault(beside_central):
    with beside_central(CentralUnit6020) as rig:
        rig.central.short_circuit()
        rig.desk.keyboards[0].tap(1, True)
        rig.run_for(1000)
        assert (rig.station.fault(), rig.hub.layout.power()) == ("", POWER_OFF)
        rig.say(GO_FRAME)
        rig.run_for(400)
        assert rig.central.accessories == {0x3000: 1} and not rig.central.coils_on
        assert rig.hub.layout.power() == POWER_ON


@pytest.mark.parametrize("line, name", [(SDA, "SDA is held"), (SCL, "SCL is held")])
def test_a_stuck_line_is_named_and_nothing_stale_follows_its_release(beside_central, line, name):
    with beside_central() as rig:
        rig.bus.spawn(rig.bus.hold(line, 1_000_000))
        rig.run_for(10)
        rig.say(speed(1, 500), speed(2, 500))
        rig.run_for(700)
        assert rig.station.fault() == "line_stuck" and name in rig.station.status()["lines"]
        rig.say(STOP_FRAME)
        assert not rig.central.power
        rig.run_for(700)
        assert rig.station.fault() == "" and rig.central.locomotives == {}
        rig.say(speed(3, 500))
        rig.run_for(20)
        assert rig.central.locomotives[3].step == 7


def test_a_target_that_has_lost_count_is_clocked_free(beside_central):
    def confused(bus):
        bus.pull(SDA, "target", True)
        for _ in range(6):
            yield bus.clock_fell, None
        bus.pull(SDA, "target", False)

    with beside_central() as rig:
        rig.bus.spawn(confused(rig.bus))
        rig.run_for(900)
        assert rig.bus.levels == [True, True] and rig.station.status()["recoveries"] == 1
        assert rig.station.fault() == ""


@pytest.mark.parametrize("late_ms", [210, 250])
@pytest.mark.parametrize(
    "first, second, told",
    [
        (speed(5, 0), speed(5, 500), ["09#000000050000", "09#0000000501F4"]),
        (speed(5, 500), speed(5, 900), ["09#0000000501F4", "09#000000050384"]),
        (direction(5, 2), speed(5, 500), ["09#000000050000", "0B#0000000502", "09#0000000501F4"]),
        (function(5, 1, 1), function(5, 2, 1), ["0D#000000050101", "0D#000000050201"]),
    ],
)
def test_the_answer_to_a_repeated_request_is_nobody_s_command(
    beside_central, late_ms, first, second, told
):
    """A route would take it for an operator's, and leave its train to run on."""
    with beside_central() as rig:
        rig.say(speed(5, 100))
        rig.run_for(30)
        rig.reports()
        answer_late(rig.central, 1000 * late_ms, 30_000, 30_000)
        rig.say(first)
        rig.run_for(20)
        rig.say(second)
        rig.run_for(600)
        assert rig.station.status()["repeats"] and rig.reports() == told


def answer_late(central, *delays_us):
    answer, left_us = central._answer, list(delays_us)

    def late(sender, data):
        if left_us:
            yield left_us.pop(0)
        yield from answer(sender, data)

    central._answer = late


def test_an_answer_that_nobody_awaits_any_more_is_no_stop(beside_central):
    """Nothing acknowledges it, so it breaks off like that of a 6021 whose track is off."""
    with beside_central() as rig:
        answer_late(rig.central, 150_000, 30_000)
        rig.run_for(1500)
        assert "3e" in rig.bus.frames() and not rig.reports()


def test_an_answer_that_overtakes_its_request_s_repeat_is_nobody_s_command(beside_central):
    with beside_central() as rig:
        rig.say(speed(5, 100))
        rig.settle(30)
        answer, has_repeated = rig.central._answer, lambda: rig.station.status()["repeats"]

        def answer_as_it_is_repeated(sender, data):
            rig.central._answer = answer
            yield 80_000
            while not has_repeated():  # which then finds the bus busy
                yield from rig.bus.hold(SCL, 500)
            yield from answer(sender, data)

        rig.central._answer = answer_as_it_is_repeated
        rig.say(speed(5, 500))
        rig.run_for(300)
        assert has_repeated() and rig.reports() == ["09#0000000501F4"]


def test_a_silent_central_unit_is_a_fault_and_its_return_starts_no_train(beside_central):
    with beside_central() as rig:
        rig.say(speed(1, 500))
        rig.settle(20)
        rig.central.running = False
        rig.run_for(1200)
        assert rig.station.fault() == "silent_station"
        rig.say(speed(2, 500))
        rig.central.running, rig.central.locomotives = True, {}
        rig.run_for(400)
        rig.say(function(1, 0, 1))
        rig.run_for(20)
        assert rig.station.fault() == ""
        assert {address: loco.step for address, loco in rig.central.locomotives.items()} == {1: 0}


def test_closing_the_port_does_not_blame_the_central_unit():
    with m6021_rig.beside_central() as rig:
        rig.station.close()
        assert rig.hub.layout.power() == POWER_UNKNOWN and rig.notices() == ""


def test_after_random_frames_the_next_command_works():
    chance = random.Random(4)
    with m6021_rig.beside_central() as rig:
        rig.central.acknowledges = lambda data: True
        noisy = Device(rig.bus)
        rig.central.on_frame = lambda frame: None
        for _ in range(300):
            frame = bytearray(chance.randbytes(chance.randrange(1, 5)))
            frame[chance.randrange(min(2, len(frame)))] = chance.choice((0xFE, 0xFE, frame[0]))
            rig.bus.spawn(noisy.transmit(frame))
            rig.run_for(3)
        del rig.central.acknowledges, rig.central.on_frame
        rig.run_for(1400)
        rig.say(speed(33, 500))
        rig.run_for(30)
        assert rig.central.locomotives[33].step == 7
