"""Stories that the checker has found. Settling judges each; the assertions say how it ends."""

import pytest

from gleislink_firmware import settings
from gleislink_firmware.hub.layout import POWER_ON
from gleislink_tools.models.gleisbox import PING
from host_tests.contract.stations import STATIONS
from host_tests.contract.terms import FRONT, REAR
from host_tests.contract.test_links import state_of
from host_tests.contract.world import CLIENTS, World


def levels_of_consist(world):
    locomotives, decoder = world.station.track().locomotives, world.station.abilities.decoder
    return [getattr(locomotives.get(decoder(member)), "level", 0) for member in (FRONT, REAR)]


def test_no_route_runs_while_the_power_is_unknown():
    with World("gleisbox", desk=True, trains=True) as world:
        world.restart_board("update")
        world.start_route("tcp")
        world.settle()
        assert "press Go" in world.board.hub.log.notice
        world.function("handheld", 5, False, True)
        world.settle()
        assert not world.station.track().turnouts


@pytest.mark.parametrize("delay_ms", [0, 3060, 4000, 4500])
def test_no_speed_follows_a_direction_that_a_restarting_gleisbox_has_missed(delay_ms):
    with World("gleisbox") as world:
        world.restart_station()
        world.wait(delay_ms)
        world.drive("shell", 5, 1, False, True)
        world.settle()
        assert not any(
            it.level and it.forward for it in world.station.track().locomotives.values()
        )
        world.drive("shell", 5, 1, False)
        world.settle()
        assert state_of(world, 5)[:2] == (1, False)


def test_a_gleisbox_is_refused_only_the_higher_speeds_that_follow_a_lost_direction():
    with World("gleisbox") as world:
        world.drive("tcp", 5, 2)
        world.settle()
        world.break_line(400)
        world.steer("tcp", 5, False)
        world.wait(800)
        for address, level in ((5, 4), (3, 4)):
            world.drive("tcp", address, level)
        assert (state_of(world, 5).level, state_of(world, 3).level) == (2, 4)
        world.drive("tcp", 5, 1)
        assert state_of(world, 5).level == 1
        world.settle()


def test_a_gleisbox_that_restarts_during_a_break_is_shown_to_have_forgotten_its_speeds():
    with World("gleisbox") as world:
        world.look("handheld", 3)
        world.drive("udp", 3, 3)
        world.restart_station()
        world.break_line(7500)
        world.settle()
        assert not any(world.client("handheld").view.levels.values())


@pytest.mark.parametrize("station", ["gleisbox", "mx1", "dimax"])
def test_a_keyboard_s_lamp_goes_back_if_its_turnout_was_not_thrown(station):
    with World(station, desk=True) as world:
        world.throw("udp", 1, 1, True)
        world.break_line(7500, False)
        world.drive("shell", 3, 1)
        world.throw("desk", 1, 0)
        world.settle()
        assert list(world.client("desk").view.turnouts.values()) == [1]


def test_a_6021_s_go_button_just_after_a_stop_is_not_taken_for_a_broken_wire():
    with World("m6021") as world:
        world.drive("tcp", 3, 2)
        world.steer("tcp", 5, "toggle")
        world.power("tcp", "off")
        world.hand_switches("on")
        world.settle()
        assert state_of(world, 3).level == 2 and "STOP wire" not in world.board.hub.log.notice


def test_a_6021_that_restarts_gets_no_speed_that_was_to_follow_a_direction():
    with World("m6021", trains=True) as world:
        world.drive_consist("udp", 2, False)
        world.restart_station()
        world.settle()
        assert levels_of_consist(world) == [0, 0]


@pytest.mark.parametrize("level_before", [0, 1])
def test_a_consist_stops_if_only_one_member_gets_its_speed(level_before):
    with World("mx1", trains=True) as world:
        world.drive_consist("tcp", level_before, True)
        world.settle()
        world.break_line(1500)
        world.drive_consist("tcp", 3)
        world.settle()
        assert levels_of_consist(world) == [0, 0]


def test_a_consist_stops_if_a_member_s_speed_is_known_only_by_reading_it():
    with World("dimax", trains=True, desk=True) as world:
        world.restart_station()
        world.drive_consist("withrottle", 4)
        world.settle()
        assert len(set(levels_of_consist(world))) == 1


@pytest.mark.parametrize("station", STATIONS)
def test_a_consist_that_is_driven_during_a_break_does_not_start_when_it_ends(station):
    with World(station, trains=True, desk=True) as world:
        world.break_line(7500, False)
        world.drive_consist("page", 4)
        world.settle()
        assert levels_of_consist(world) == [0, 0]


def test_a_stop_that_has_arrived_is_not_sent_again_after_a_later_power_cut():
    with World("mx1") as world:
        world.break_line(4500)
        world.restart_board("update")
        world.drive("page", 5, 3)
        world.settle()
        world.power("tcp", "on")
        world.settle()
        world.restart_board("power")
        world.settle()
        assert world.station.track().power


def test_one_lost_ping_does_not_make_a_gleisbox_s_power_unknown():
    with World("gleisbox") as world:
        world.power("tcp", "on")
        model, pings = world.station.model, []
        receive = model.receive

        def miss_the_first_ping(frame):
            pings.extend([frame] * (frame.command == PING))
            if pings != [frame]:
                receive(frame)

        model.receive = miss_the_first_ping
        world.wait(7000)
        assert len(pings) == 2 and world.board.hub.layout.power() == POWER_ON


def test_a_dimax_that_misreads_its_greeting_is_soon_greeted_again():
    with World("dimax", left=[(10, 0, True, True)], trains=True) as world:
        world.brake("udp", 3, True)
        world.drive("handheld", 10, 0, None, True)
        world.break_line(4500)
        world.drive("udp", 10, 1, "toggle")
        world.restart_station()
        world.settle()
        assert world.client("udp").view.power == "off"


def test_a_halt_that_a_control_80_has_refused_does_not_show_its_train_as_standing():
    with World("m6021", desk=True, trains=True) as world:
        world.steer("z21", 5, False, True)
        world.drive("page", 5, 3, False, True)
        world.power("page", "halt")
        world.settle()
        world.hand_drives(5, 2, False, False)
        world.power("usb", "halt")
        world.settle()
        assert world.client("z21").view.levels[5] == 2


def no_memory(key):
    raise MemoryError(key)


@pytest.mark.parametrize("station", STATIONS)
def test_no_stop_depends_on_a_setting_that_has_yet_to_be_looked_up(station, monkeypatch):
    for who in CLIENTS:
        with World(station, p50="off alone" * (who == "usb"), desk=who == "desk") as world:
            world.look(who, 5)
            world.drive("tcp", 5, 2)
            world.drive(who, 3, 2)
            world.wait(500)
            with monkeypatch.context() as patch:
                patch.setattr(settings, "definition", no_memory)
                if who not in ("shell", "handheld"):  # they look their own settings up
                    world.brake(who, 5)
                    world.power(who, "off")
                world.drop(who)
                world.wait(500)
            world.settle()
            assert "too little memory" not in "".join(world.board.hub.log.lines)


def brake_crosses_the_hand(pause_ms):
    """Whether they cross on the line depends on where the MX1's polling stands."""
    with World("mx1", desk=True, trains=True) as world:
        world.drive("page", 5, 4, None, False)
        world.throw("desk", 2, 1, True, True)
        world.break_line(7500, True)
        world.steer("withrottle", 3, "toggle", False)
        world.settle()
        world.steer("shell", 5, True, True)
        world.brake("withrottle", 10, True)
        world.wait(700)
        world.drive("udp", 10, 2, False, True)
        world.look("handheld", 10, True)
        world.drive("z21", 10, 4, False, False)
        world.settle()
        world.wait(pause_ms)
        world.throw("handheld", 2, 1, True, False)
        world.drive("desk", 10, 3, None, True)
        world.drive_consist("shell", 4, "toggle")
        world.brake("desk", 5, True)
        world.hand_throws(2, 0)
        crosses = world.station.track().locomotives[0xC005].level > 0
        world.hand_drives(5, 2, False, False)
        world.settle()
        assert world.station.track().locomotives[0xC005].level == (0 if crosses else 2)
    return crosses


def test_an_mx1s_report_that_our_command_has_overtaken_is_not_believed():
    assert any(map(brake_crosses_the_hand, range(10, 200, 10)))


def test_a_consist_that_is_turned_after_a_break_drives_on_on_a_6021():
    with World("m6021", desk=True, trains=True) as world:
        world.drive_consist("tcp", 2, None)
        world.brake("handheld", 5, False)
        world.break_line(4500, False)
        world.settle()
        world.drive_consist("withrottle", 2, False)
        world.settle()
        assert levels_of_consist(world) == [2, 2]
