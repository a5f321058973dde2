"""An MX1 or a DiMAX answers so late that it is asked again, and then answers each time."""

from collections import deque

import pytest

from host_tests.firmware.layout_rig import add_route, equip, motion
from host_tests.serial_rig import GO, SerialRig, accessory, direction, function, once, speed

OLD, NEW, OTHER = 0xC003, 0xC004, 0xC005
PAIRS = {
    "stop, start": (speed(OLD, 0), speed(OLD, 500)),
    "start, stop": (speed(OLD, 500), speed(OLD, 0)),
    "turn, start": (direction(OLD, 2), speed(OLD, 500)),
    "functions": (function(OLD, 1, 1), function(OLD, 2, 1)),
    "unknown locomotive": (speed(NEW, 300), speed(NEW, 500)),
    "two unknown ones": (speed(NEW, 300), speed(OTHER, 500)),
    "turnout": (accessory(0x3800, 1, 1), speed(OLD, 500)),
    "CVs": ("000E4711#0000C000000301", "000E4711#0000C000000401"),
}


def running(station, **options):
    rig = SerialRig(station, **options)
    rig.do(GO)
    rig.do(speed(OLD, 100), accessory(0x3800, 0, 1), accessory(0x3800, 0, 0), wait_ms=600)
    return rig


def answer_late(rig, late_ms, tamper=lambda data, to_station: data):
    """Holds back what the station says, and then lets it through a frame every 10 ms."""
    held, plain = deque(), rig.line.tamper
    rig.line.tamper = lambda data, out: tamper(data, out) if out else held.append(data) or b""
    rig.run(late_ms)
    while held:
        rig.line.incoming.extend(held.popleft())
        rig.run(10)
    rig.line.tamper = plain


def outcome(rig):
    told = rig.answers(1500)
    return told, rig.model.locomotives, rig.model.accessories


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("station", ["mx1", "dimax"])
def test_clients_and_trains_get_what_they_would_have_from_a_prompt_station(station, pair):
    prompt = running(station)
    prompt.say(*PAIRS[pair])
    expected = outcome(prompt)
    rig = running(station)
    rig.say(*PAIRS[pair])
    answer_late(rig, 1060 if "unknown" in pair else 700)  # a DiMAX is asked for those only slowly
    assert outcome(rig) == expected


@pytest.mark.parametrize("late_ms", [400, 500, 600, 1000])
def test_a_dimax_s_late_answers_do_not_confirm_a_later_command_that_was_damaged(late_ms):
    rig = running("dimax")
    rig.say(*(function(OLD, number, 1) for number in range(1, 6)))
    spoil_f2 = once(lambda it: it[0] == 0x62 and it[4] == 0x22, lambda it: it[:4] + b"\x2a")
    answer_late(rig, late_ms, spoil_f2)
    rig.run(500)
    assert rig.model.locomotives[OLD].functions == {1, 2, 3, 4, 5}


@pytest.mark.parametrize("station", ["mx1", "dimax"])
@pytest.mark.parametrize("first, second", [(500, 500), (0, 500), (500, 0)])
def test_a_route_s_train_is_never_left_running_alone(station, first, second, tmp_path):
    """The station has done what it did not confirm in time, and tells of it later."""
    rig = equip(running(station, folder=str(tmp_path)))
    steps = [["speed", OLD, 100], ["wait", 500], ["speed", OLD, first], ["wait", 300]]
    add_route(rig, *steps, *[["speed", OLD, second]] * (first != second), ["wait", 60_000])
    rig.do("00604711#000041310100", wait_ms=400)
    answer_late(rig, 1700)
    rig.run(1500)
    assert rig.noticed("was not confirmed")
    is_running = bool(rig.port("routes").running)
    assert is_running or not first  # a standstill that is told late may be somebody's stop
    assert motion(rig.model, OLD)[0] // 100 == (4 if is_running and second else 0)
