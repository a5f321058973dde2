"""Routes under the driving contract, with a clock that the test moves."""

import pytest

from gleislink.cs2 import automation
from gleislink_firmware.roster import ROUTE
from host_tests.firmware.layout_rig import (
    FRONT,
    PAIR,
    REAL_FILES,
    REAR,
    add_accessory,
    add_locomotive,
    add_route,
    equip,
    live_track,
    motion,
    pulled,
)
from host_tests.serial_rig import GO, HALT, STOP, SerialRig, brake, direction, speed

START, END, ASK = "00604711#000041310100", "00604711#000041310000", "00604711#00004131"
ARM, DISARM = "00604711#0000FFFF0100", "00604711#0000FFFF0000"


@pytest.fixture
def track(tmp_path):
    track = live_track(tmp_path)
    yield track
    track.finish()


def contact(number, occupied):
    return f"00234711#0000{number:04X}{1 - occupied:02X}{occupied:02X}0000"


def do(track, *frames, wait_ms=300):
    track.say(*frames)
    track.run_for(wait_ms, 10 if wait_ms <= 2000 else 50)
    return track.heard()


def reports(texts):
    return [text[13:19] for text in texts if text[2:4] == "61"]


def shuttle(name):
    steps = []
    for reverse, end in ((0, 2), (1, 1)):
        steps += [["turnout", 1, reverse], ["direction", name, reverse], ["speed", name, 500]]
        steps += [["contact", end, 1], ["speed", name, 0], ["wait", 20_000]]
    return [*steps, ["repeat"]]


def test_keys_of_the_memory_page():
    keys = {1: b"A1", 8: b"A8", 9: b"B1", 17: b"C1", 208: b"Z8", 209: b"a1", 416: b"z8"}
    assert {route: automation.key_of(route).to_bytes(2) for route in keys} == keys
    assert all(automation.route_of(automation.key_of(n)) == n for n in range(1, 417))


def test_turnouts_pull_one_at_a_time_before_the_train_starts(track):
    add_accessory(track, "Fan", 5, "dreiwegweiche")
    add_accessory(track, "Exit", 9, "lichtsignal_HP012", "dcc")
    add_accessory(track, "Crossed", 12, "linksweiche", swapped=1)
    turnouts = (["turnout", 5, 2], ["turnout", 9, 3], ["turnout", 12, 1], ["turnout", 40, 0])
    add_route(track, *turnouts, ["function", "Front", 3, 1], ["speed", "Pair", 300])
    heard = do(track, START, wait_ms=2000)
    assert pulled(heard) == [(5, 1), (6, 0), (10, 1), (12, 0), (40, 0)]
    kinds = [text[2:4] + text[19:21] for text in heard if text[2:4] in ("16", "08")]
    assert kinds[:10] == ["1601", "1600"] * 5
    assert track.box.accessories[0x3809] == 1
    assert motion(track.box, FRONT, REAR) == [300, -300]
    assert track.locomotive(FRONT).functions == {3}
    assert reports(heard) == ["413102", "413101"]


@pytest.mark.parametrize(
    "command, cause",
    [
        (STOP, "routes have ended: the track is off"),
        (HALT, "routes have ended: all locomotives were halted"),
        (END, "route Route has ended: somebody has ended it"),
        *(
            (command, "route Route has ended: somebody else has its train")
            for command in (brake(FRONT), speed(FRONT, 0), direction(FRONT, 2))
        ),
    ],
)
def test_a_route_that_is_ended_says_why_and_leaves_its_train_standing(track, command, cause):
    add_route(track, ["speed", "Front", 400], ["wait", 1000], ["speed", "Front", 600], ["repeat"])
    do(track, START)
    assert motion(track.box, FRONT) == [400] and reports(do(track, ASK)) == ["413102"]
    assert reports(do(track, command, GO, wait_ms=5000)) == ["413100"]
    assert motion(track.box, FRONT) == [0] and track.box.power
    assert track.hub.log.lines[-1] == cause


@pytest.mark.parametrize("command", [STOP, HALT])
def test_a_stop_right_behind_the_first_start_or_a_contact_wins(track, command):
    add_route(track, ["speed", "Front", 400], contact=3)
    do(track, START, command, GO)
    assert motion(track.box, FRONT) == [0]
    do(track, ARM)
    do(track, contact(3, 1), command, GO)
    assert motion(track.box, FRONT) == [0]


def test_stopping_one_member_ends_a_consist_s_route(track):
    add_route(track, ["speed", "Pair", 400], ["wait", 1000], ["repeat"])
    do(track, START)
    do(track, speed(REAR, 0), wait_ms=3000)
    assert motion(track.box, FRONT, REAR) == [0, 0] and not track.hub.layout.speed(PAIR)


def test_a_throttle_that_takes_the_train_over_keeps_it(track):
    add_route(track, ["speed", "Front", 400], ["speed", "Rear", 100], ["wait", 900], ["repeat"])
    do(track, START)
    do(track, speed(FRONT, 700), wait_ms=3000)
    assert motion(track.box, FRONT, REAR) == [700, 0]


@pytest.mark.parametrize("command", [STOP, HALT, DISARM, brake(FRONT)])
def test_contacts_start_routes_only_while_armed(track, command):
    add_route(track, ["speed", "Front", 400], contact=3, conditions=[[4, 0]])
    add_route(track, ["speed", "Front", 200], name="Slow", contact=3, on_release=True)
    do(track, ASK, contact(3, 1))
    do(track, ARM, contact(3, 1))  # a repeated report is no arrival
    assert motion(track.box, FRONT) == [0]
    do(track, contact(3, 0))
    assert motion(track.box, FRONT) == [200]
    do(track, contact(4, 1), contact(3, 1))
    assert motion(track.box, FRONT) == [200]
    assert track.hub.log.lines[-1] == "route Route: contact 4 is occupied"
    do(track, contact(4, 0), contact(3, 0))
    do(track, contact(3, 1))
    assert motion(track.box, FRONT) == [400]
    do(track, command, GO)
    do(track, contact(3, 0))
    assert motion(track.box, FRONT) == [0]


def test_a_contact_that_closes_between_two_ticks_is_not_missed(track):
    add_route(track, ["speed", "Front", 400], ["contact", 7, 1], ["speed", "Front", 0])
    do(track, START)
    do(track, contact(7, 1), contact(7, 0), wait_ms=20)
    assert motion(track.box, FRONT) == [0]


@pytest.mark.parametrize(
    "step, cause",
    [
        (["speed", "Sold", 100], "Sold is not in the roster"),
        (["route", 7], "there is no route 7"),
        (["route", 1], "it calls too many other routes"),
    ],
)
def test_a_faulty_route_takes_no_step(track, step, cause):
    add_route(track, ["turnout", 1, 0], ["speed", "Front", 100], step)
    heard = do(track, START)
    assert (pulled(heard), motion(track.box, FRONT), reports(heard)[-1]) == ([], [0], "4131FF")
    assert track.hub.log.lines[-1] == "route Route: " + cause


def test_no_train_starts_over_a_turnout_that_was_not_confirmed(track):
    add_route(track, ["turnout", 1, 0], ["speed", "Front", 100])
    track.station.paused = True
    do(track, START, wait_ms=11_000)
    track.station.paused = False
    do(track)
    assert motion(track.box, FRONT) == [0]
    assert track.hub.log.lines[-1] == "route Route: the station did not confirm turnout 1"


@pytest.mark.parametrize("is_taken", [True, False])
def test_a_route_waits_only_for_a_train_that_has_started(track, is_taken):
    add_route(track, ["speed", "Pair", 100], ["contact", 7, 1])
    do(track, direction(PAIR, 1))
    track.station.paused = not is_taken
    do(track, START, wait_ms=11_000)
    assert bool(track.port("routes").running) == is_taken
    assert ("route Route: the station did not confirm a speed" in track.hub.log.lines) != is_taken


def test_a_route_is_refused_on_a_dead_track_and_left_to_a_cs2(track):
    add_route(track, ["speed", "Front", 100])
    do(track, STOP)
    assert reports(do(track, START)) == ["4131FF"]
    assert track.hub.log.lines[-1] == "route 1: the track is off"
    do(track, GO)
    track.port("identity").note_controller(True)
    assert reports(do(track, START)) == [] and motion(track.box, FRONT) == [0]


@pytest.mark.parametrize("station", ["mx1", "dimax"])
@pytest.mark.parametrize("by_hand", [0, 1000])
def test_a_station_s_handheld_takes_a_route_s_train(station, by_hand, tmp_path):
    rig = equip(SerialRig(station, folder=str(tmp_path)))
    add_route(rig, ["speed", REAR, 400], ["wait", 2000], ["repeat"])
    rig.do(GO)
    rig.do(START, wait_ms=1000)
    rig.model.handheld_drive(REAR, by_hand)
    rig.run(2500)
    assert motion(rig.model, REAR) == [by_hand] and rig.noticed("somebody else has its train")


def test_a_station_that_drops_out_ends_the_route_and_its_train_stops_afterwards(tmp_path):
    rig = equip(SerialRig("mx1", folder=str(tmp_path)))
    add_route(rig, ["speed", REAR, 1000], ["wait", 2000], ["repeat"])
    rig.do(GO)
    rig.do(START, wait_ms=1000)
    assert motion(rig.model, REAR) == [1000]
    rig.model.connected = False
    rig.run(15_000)
    rig.model.connected = True
    rig.run(15_000)
    assert motion(rig.model, REAR) == [0] and not rig.port("routes").running


@pytest.mark.skipif(not REAL_FILES.exists(), reason="the real files are not here")
def test_a_real_cs2_s_recorded_run(track):
    for name in ("loks", "mags", "fs"):
        track.roster().import_file([(REAL_FILES / f"realcs2_{name}.cs2").read_bytes()]).now()
    assert track.roster().route(17)["name"] == "C1"
    heard = do(track, "00604711#000043310100", wait_ms=18_000)
    assert (track.locomotive(0xC004).functions, motion(track.box, 0xC004)) == ({0, 1}, [-697])
    heard += do(track, wait_ms=90_000)
    assert (track.locomotive(0xC004).functions, motion(track.box, 0xC004)) == (set(), [0])
    assert pulled(heard) == [(3, 1), (66, 1), (3, 0)] and reports(heard)[-1] == "433101"


@pytest.mark.parametrize(
    "station, minutes, step_ms", [("gleisbox", 60, 1000), ("mx1", 4, 100), ("dimax", 4, 100)]
)
def test_a_shuttle_stays_on_its_track(station, minutes, step_ms, tmp_path):
    """The train needs 40 s from contact to contact, and has 2 s of track beyond each."""
    if station == "gleisbox":
        rig = live_track(tmp_path)
        model, run = rig.box, rig.run_for

        def set_contact(number, occupied):
            rig.say(contact(number, occupied))
    else:
        rig = equip(SerialRig(station, folder=str(tmp_path)))
        model, run, set_contact = rig.model, rig.run, rig.model.set_contact
        rig.do(GO)
    add_locomotive(rig, "Railcar", 0xC003)
    rig.roster().add(ROUTE, {"name": "Shuttle", "steps": shuttle("Railcar")}).now()
    rig.say(START)
    place_ms, arrivals, occupied = 20_000, [], {1: False, 2: False}
    for _ in range(minutes * 60):
        run(1000, step_ms)
        rig.heard()
        (moving,) = motion(model, 0xC003)
        place_ms += 1000 * ((moving > 0) - (moving < 0))
        assert -2000 <= place_ms <= 42_000
        for number, is_on in ((1, place_ms <= 0), (2, place_ms >= 40_000)):
            if occupied[number] != is_on:
                occupied[number] = is_on
                arrivals += [number] * is_on
                set_contact(number, int(is_on))
    assert len(arrivals) >= 0.8 * minutes and arrivals == ([2, 1] * minutes)[: len(arrivals)]
    assert list(rig.port("routes").running) == [1]
