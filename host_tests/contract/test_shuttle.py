"""A shuttle outlasts short pauses. After long ones it runs on, or stands and says why."""

import pytest

from host_tests.contract.shuttle import Shuttle
from host_tests.contract.stations import STATIONS


@pytest.mark.parametrize("station", STATIONS)
def test_short_pauses_cost_a_shuttle_nothing(station):
    seconds = 80 if station == "m6021" else 20
    with Shuttle(station, 0, 260) as shuttle:
        shuttle.run_with_pauses(1000 * seconds)
        assert shuttle.is_running() and shuttle.arrivals > seconds // 2
        assert shuttle.overrun_ms < 600 and len(shuttle.board.hub.log.lines) == 1  # Wi-Fi's


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.parametrize("station", STATIONS)
def test_a_shuttle_that_long_pauses_end_stands_and_says_why(station, seed):
    with Shuttle(station, seed, 1500) as shuttle:
        shuttle.run_with_pauses(25_000)
        arrivals = shuttle.arrivals
        shuttle.run(12_000)
        assert shuttle.overrun_ms < 3000
        if shuttle.is_running():
            assert shuttle.arrivals > arrivals
        else:
            causes = [line for line in shuttle.board.hub.log.lines if line.startswith("route")]
            assert causes and "somebody" not in causes[0] and not shuttle.speed()
