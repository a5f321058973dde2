"""Saving would hold a Stop up, so a board does it only while the track is off."""

import asyncio
import json
import os

import pytest

from gleislink.errors import RefusedError
from gleislink_firmware.roster import LOCOMOTIVE, Roster
from gleislink_firmware.services.roster_import import fetch_roster
from gleislink_tools.models.controllers import CentralStation
from gleislink_tools.models.mfx_decoder import MfxDecoder
from gleislink_tools.sim.demo_roster import locomotive_list
from host_tests.firmware.test_cs2_services import GO, KOEF, STOP, Board

HALT, DRIVE = "00004711#0000000002", "00084711#0000C00301F4"


@pytest.fixture
def board(tmp_path):
    board = Board(tmp_path)
    board.board["chip"] = "esp32"
    board.wait(4)
    yield board
    board.close()


def command(board, *frames):
    for frame in frames:
        board.say(frame)
        board.wait(2)


def stored_names(board):
    return [entry["name"] for entry in Roster(board.folder).locomotives()]


def add_koef(board):
    board.finish(board.roster().add(LOCOMOTIVE, KOEF).when_quiet(board))


@pytest.mark.parametrize("frames", [(GO,), (GO, HALT)])
def test_a_change_is_refused_until_stop(board, frames):
    command(board, *frames)
    with pytest.raises(RefusedError, match="only while the track is off; press Stop"):
        add_koef(board)
    assert os.listdir(board.folder) == []
    command(board, STOP)
    add_koef(board)
    assert stored_names(board) == ["Köf"]


def test_unknown_power_counts_as_on_only_while_a_train_is_known_to_move(board):
    board.hub.layout.forget_power()
    assert not board.must_not_write()
    command(board, GO, DRIVE)
    board.hub.layout.forget_power()
    assert board.must_not_write()


def test_a_board_that_has_lost_its_station_can_be_changed(board):
    command(board, GO, DRIVE)
    board.bus.models.clear()
    board.wait(15)
    add_koef(board)
    assert stored_names(board) == ["Köf"]


@pytest.mark.parametrize("has_queue", [False, True])
def test_the_setting_lifts_the_rule_only_where_no_frame_is_lost(board, has_queue):
    command(board, GO)
    board.hub.flash = has_queue or None
    assert board.must_not_write()
    board.settings.update({"safety.save_while_driving": True})
    assert board.must_not_write() != has_queue


def test_a_handheld_and_a_sniffer_do_not_ask_about_the_track(board):
    command(board, GO)
    board.bus.minds_flash_writes = False
    assert not board.must_not_write()
    board.hub.station = None
    assert not board.must_not_write()


@pytest.mark.parametrize("ending", ["Stop", "restart"])
def test_an_mfx_locomotive_is_listed_at_once_and_stored_afterwards(board, tmp_path, ending):
    command(board, GO)
    decoder = board.register(MfxDecoder.named("Köf"), 30)
    assert list(board.names()) == ["Köf"] and os.listdir(board.folder) == []
    assert board.hub.log.notice.endswith("it is stored when the track is next switched off")
    if ending == "Stop":
        command(board, STOP)
    else:
        board.reboot()
        board.port("mfx").close()
    assert stored_names(board) == ["Köf"]
    assert [*json.loads((tmp_path / "mfx.json").read_text())["addresses"].values()] == [
        decoder.sid
    ]


async def upload(board, chunks):
    with board.roster().importing() as importer:
        for chunk in chunks:
            await importer.feed_quietly(board, chunk)
            await asyncio.sleep(0.01)
        await importer.finish_quietly(board)


@pytest.mark.parametrize("way", ["upload", "fetch"])
def test_go_breaks_an_import_off_and_its_files_go_at_the_next_stop(board, tmp_path, way):
    add_koef(board)
    text = locomotive_list(30)
    if way == "fetch":
        board.bus.plug_in(CentralStation, {"loks": text})
    work = fetch_roster(board) if way == "fetch" else upload(board, text.splitlines(True))
    task = board.loop.create_task(work)
    board.wait(60, lambda: board.roster().writing)
    command(board, GO)
    assert isinstance(task.exception(), RefusedError)
    assert "locomotives.roster.new" in os.listdir(tmp_path)
    command(board, STOP)
    assert os.listdir(tmp_path) == ["locomotives.roster"] and stored_names(board) == ["Köf"]
    assert not board.roster().writing


def test_an_error_is_shown_at_once_and_stored_at_the_next_stop(board, tmp_path):
    supervisor = board.add("services.supervisor")
    command(board, GO)
    supervisor.note_crash("port", ValueError("odd"))
    board.wait(30)
    assert "odd" in supervisor.status()["last_error"] and os.listdir(tmp_path) == []
    command(board, STOP)
    assert "odd" in (tmp_path / "last_error.txt").read_text()
