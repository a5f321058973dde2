from gleislink_firmware.hub.commands import CommandQueue
from host_tests.portable import frame, text_of, without_heap

STOP, GO, HALT = ("00004711#00000000%02X" % sub for sub in range(3))
BRAKE_3 = "00004711#0000C00303"
REVERSE_3 = "000A4711#0000C00302"


def speed(address, value):
    return "00084711#0000C0%02X%04X" % (address, value)


def queue_of(*frames, newest_only=False):
    queue = CommandQueue()
    if newest_only:
        queue.keep_only_newest_speed()
    for text in frames:
        queue.push(frame(text))
    return queue


def drained(queue):
    out, frames = bytearray(13), []
    while queue.pop(out):
        frames.append(text_of(out))
    return frames


def test_order_holds_across_the_counters_wrap():
    queue, out = CommandQueue(), bytearray(13)
    for cell in (4, 5):
        queue.cells[cell] = 0xFFF0
    for value in range(1, 600):
        queue.push(frame(speed(3, value)))
        assert queue.waiting() == 1
        assert queue.pop(out) and text_of(out) == speed(3, value)


def test_stop_overtakes_and_cancels_only_an_older_go():
    queue = queue_of(speed(3, 500), GO, BRAKE_3.replace("C003", "C004"), STOP, GO)
    assert drained(queue) == [STOP, "00004711#0000C00403", speed(3, 500), GO]
    assert queue.status()["cancelled_by_stop"] == 1


def test_halt_cancels_every_speed_above_zero():
    queue = queue_of(speed(3, 500), speed(4, 0), REVERSE_3, speed(5, 1), HALT, speed(3, 7))
    assert drained(queue) == [HALT, speed(4, 0), REVERSE_3, speed(3, 7)]


def test_an_emergency_stop_cancels_that_locomotives_speeds_alone():
    queue = queue_of(GO, speed(3, 500), speed(4, 500), BRAKE_3)
    assert drained(queue) == [BRAKE_3, GO, speed(4, 500)]


def test_an_emergency_stop_for_everybody_cancels_every_speed():
    everybody = "00004711#0000000003"
    assert drained(queue_of(speed(3, 500), speed(4, 500), everybody)) == [everybody]


def test_a_record_that_was_peeked_at_can_still_be_cancelled():
    queue, out = queue_of(GO), bytearray(13)
    lane = queue.peek(out)
    queue.push(frame(STOP))
    assert not queue.advance(lane)
    assert drained(queue) == [STOP]


def test_an_all_zero_record_is_ordinary():
    assert drained(queue_of(GO, "00000000#")) == [GO, "00000000#"]


def test_a_full_queue_counts_drops_and_still_takes_what_makes_the_layout_safe():
    queue = queue_of(*[speed(3, 100)] * 250)
    assert queue.status()["dropped"] == 10
    coil_off = "00164711#000030000100"
    for text in (coil_off, speed(4, 0), STOP):
        assert queue.push(frame(text))
    assert not queue.push(frame(coil_off[:-1] + "1"))
    assert drained(queue) == [STOP] + [speed(3, 100)] * 240 + [coil_off, speed(4, 0)]


def test_a_stop_gets_through_a_flood_of_halts_and_emergency_stops():
    brakes = ["00004711#0000C0%02X03" % address for address in range(1, 101)]
    frames = drained(queue_of(*([HALT] * 50 + brakes + [STOP] + [HALT] * 5)))
    assert frames == [HALT] * 31 + [STOP] + brakes


def test_only_the_newest_speed_waits_but_never_jumps_a_change_of_direction():
    queue = queue_of(speed(3, 100), speed(4, 1), speed(3, 200), newest_only=True)
    assert drained(queue) == [speed(3, 200), speed(4, 1)]
    queue = queue_of(speed(3, 100), REVERSE_3, speed(3, 200), speed(3, 300), newest_only=True)
    assert drained(queue) == [REVERSE_3, speed(3, 300)]


def test_expiry_keeps_the_stops():
    queue = queue_of(STOP, GO, speed(3, 500))
    assert queue.expire() == 2
    assert drained(queue) == [STOP]


def test_expiry_keeps_the_newest_64_that_halt_a_train_or_release_a_coil():
    coil_on, coil_off = "00164711#000030000101", "00164711#000030000100"
    queue = queue_of(speed(3, 256), speed(3, 0), coil_on, coil_off, speed(4, 1))
    assert queue.expire() == 3 and drained(queue) == [speed(3, 0), coil_off]
    halts = [speed(address, 0) for address in range(1, 101)]
    queue = queue_of(*halts)
    assert queue.expire() == 36 and drained(queue) == halts[36:]
    queue = queue_of(STOP, BRAKE_3, coil_off)
    queue.expire_all()
    assert not queue.waiting() and queue.status()["expired"] == 3


def test_nothing_allocates():
    queue, out = queue_of(newest_only=True), bytearray(13)
    records = [frame(text) for text in (GO, speed(3, 1), speed(3, 2), BRAKE_3, STOP)]

    def work():
        for record in records:
            queue.push(record)
        return queue.pop(out)

    assert without_heap(work) and text_of(out) == STOP


def test_a_stop_finds_every_waiting_go_wherever_the_counters_stand():
    for start in (0, 0xFFFD, 0xFFFF):
        queue = CommandQueue()
        queue.cells[4] = queue.cells[5] = start
        for waiting in ([speed(3, 1)], [GO, speed(3, 1), GO, speed(3, 2)], [speed(3, 3)], [GO]):
            for text in waiting + [STOP]:
                queue.push(frame(text))
            assert drained(queue) == [STOP] + [text for text in waiting if text != GO]


def test_merging_drops_no_speed_0_and_gets_no_speed_past_an_accessory():
    turnout = "00164711#000030000101"
    for waiting in ([speed(3, 0), speed(3, 800)], [speed(3, 100), turnout, speed(3, 800)]):
        assert drained(queue_of(*waiting, newest_only=True)) == waiting
    queue = queue_of(speed(3, 1), turnout, speed(3, 2), turnout, speed(3, 0), newest_only=True)
    assert drained(queue) == [turnout, speed(3, 0), turnout]


def test_a_stop_cancels_the_speeds_under_a_decoders_other_loc_id():
    for stop in ("00004711#0000000303", "00084711#000000030000"):
        queue = CommandQueue()
        queue.keep_only_newest_speed(None, 0xC000)
        for text in (speed(3, 500), "00084711#000040030001", stop):
            queue.push(frame(text))
        assert sorted(drained(queue)) == sorted([stop, "00084711#000040030001"])


def test_an_ms1_s_frames_keep_their_order_although_they_read_like_go_and_stop():
    frames = ["1C0004FE#0000000000000001", speed(3, 500), "0C000081#0000000000000000"]
    assert drained(queue_of(*frames)) == frames
    urgent_stop = "02004711#0000000000"
    assert drained(queue_of(speed(3, 500), urgent_stop))[0] == urgent_stop


def test_a_consumer_is_called_for_each_stop_once_that_is_next():
    queue, out, seen = queue_of(speed(3, 500), GO), bytearray(13), []
    queue.on_stop = lambda: seen.append(queue.pop(out) and text_of(out))
    for text in (speed(4, 0), STOP, REVERSE_3, BRAKE_3, GO, HALT):
        queue.push(frame(text))
    assert seen == [STOP, BRAKE_3, HALT]
