"""A lookup gives what a whole listing would, and reads only a little of the file."""

import random
from pathlib import Path

import pytest

from gleislink.errors import GleislinkError
from gleislink_firmware import roster as store
from gleislink_firmware.roster import ACCESSORY, LOCOMOTIVE, ROUTE, Roster, index
from gleislink_firmware.roster.writing import hold_locomotive

HEADINGS = {LOCOMOTIVE: "[lokomotive]", ACCESSORY: "[magnetartikel]", ROUTE: "[fahrstrassen]"}
SECTIONS = {
    LOCOMOTIVE: "lokomotive\n .name={name}\n .adresse={number}\n .typ=dcc\n{functions}",
    ACCESSORY: "artikel\n .id={number}\n .name={name}\n .typ=linksweiche\n .dectyp=mm2\n",
    ROUTE: "fahrstrasse\n .id={number}\n .name={name}\n .item\n ..magnetartikel=1\n",
}
FUNCTION = " .funktionen\n ..nr=%d\n ..typ=1\n"


def filled(folder, what, numbers):
    """Some summaries are longer than the buffer in which their end is looked for."""
    sections = (
        SECTIONS[what].format(
            name=f"N{at}", number=number, functions="".join(FUNCTION % f for f in range(at % 32))
        )
        for at, number in enumerate(numbers)
    )
    roster = Roster(str(folder))
    roster.import_file([(HEADINGS[what] + "\n" + "".join(sections)).encode()]).now()
    return roster


@pytest.fixture
def heads(monkeypatch):
    places, head_at = [], index.head_at

    def counting(file, at, buffer):
        places.append(at)
        return head_at(file, at, buffer)

    for module in (store, index):
        monkeypatch.setattr(module, "head_at", counting)
    return places


@pytest.mark.parametrize("what", HEADINGS)
@pytest.mark.parametrize("seed", range(3))
def test_a_lookup_gives_the_listing_s_entries_with_their_twins(tmp_path, what, seed):
    pick = random.Random(seed).sample if what == ROUTE else random.Random(seed).choices
    roster = filled(tmp_path, what, pick(range(1, 120), k=90))
    listing = list(roster.entries(what))
    assert len(listing) == 90
    assert list(roster.uids(what)) == sorted(entry["uid"] for entry in listing)
    for uid in {entry["uid"] + step for entry in listing for step in (0, 1)}:
        wanted = [entry for entry in listing if entry["uid"] == uid]
        assert list(roster.entries(what, uid)) == wanted
        if what != ROUTE:
            assert (roster.has(uid), roster.is_shared(uid)) == (bool(wanted), len(wanted) > 1)


@pytest.mark.parametrize("what", HEADINGS)
def test_a_lookup_reads_at_most_eight_sections(tmp_path, heads, what):
    roster = filled(tmp_path, what, random.Random(1).sample(range(1, 300), 250))
    roster.has(0)
    for uid in list(roster.uids(what)):
        heads.clear()
        assert len(list(roster.entries(what, uid))) == 1 and len(heads) <= 8


def test_the_index_is_made_in_small_steps_and_then_serves_without_the_file(tmp_path, heads):
    roster = filled(tmp_path, ACCESSORY, range(1, 101))
    heads.clear()
    while roster.index_a_step():
        assert len(heads) <= 8
        heads.clear()
    assert roster.has(0x3000 + 99) and not roster.has(0x3000 + 100) and not heads


def test_a_locomotive_that_waits_to_be_stored_is_found_without_a_new_index(tmp_path, heads):
    roster = filled(tmp_path, LOCOMOTIVE, range(1, 30))
    assert not roster.has(0x4006)
    heads.clear()
    hold_locomotive(roster, {"name": "Köf", "uid": 0x4006})
    assert roster.locomotive(0x4006)["name"] == "Köf" and not heads


def test_entries_before_damage_are_found_and_a_lookup_past_it_names_the_cause(tmp_path):
    path = Path(filled(tmp_path, ROUTE, range(1, 21)).path(ROUTE))
    before, start, after = path.read_bytes().partition(b"\n12 ")
    path.write_bytes(before + start + b"?" + after)
    roster = Roster(str(tmp_path))
    assert roster.route(11)["name"] == "N10"
    with pytest.raises(GleislinkError, match=r"routes\.roster is damaged"):
        roster.route(13)
