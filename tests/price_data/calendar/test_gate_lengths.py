"""The gates and spans of each gate length and lead, against times worked out by the clock."""

from datetime import UTC, date, datetime, time, timedelta
from itertools import pairwise

import pytest

from price_data.calendar.gates import Calendar
from price_data.calendar.markets import MarketRule
from price_data.calendar.time_grid import TimeGrid
from tests.helpers import ALL_MARKETS, BERLIN, DAY, calendar

GATES = [15, 30, 60, 180]
TODAYS_MARKETS = ["day_ahead", "ida1", "ida2", "ida3", "continuous"]
SPRING, AUTUMN = date(2026, 3, 29), date(2025, 10, 26)
QUARTER = timedelta(minutes=15)


def at(day, hour=0):
    return datetime.combine(day, time(hour), BERLIN).astimezone(UTC)


def gate_times(start, end, minutes):
    """Return the times of all gates, from noon before `start` to the midnight after `end`."""
    first, stop = at(start - timedelta(1), 12), at(end + timedelta(1))
    times = [first + n * QUARTER for n in range((stop - first) // QUARTER + 1)]
    clocks = [each.astimezone(BERLIN) for each in times]
    return [
        t for t, c in zip(times, clocks, strict=True) if (c.hour * 60 + c.minute) % minutes == 0
    ]


def own_calendar(*markets, day=DAY, **gates):
    sequence = tuple(MarketRule.of(keys, gates["gate_minutes"]).market for keys in markets)
    return Calendar(TimeGrid(day, day), (sequence,) * 2, **gates)


def hours_of(spans):
    return [(span.market.name, span.first / 4, span.stop / 4) for span in spans if span.firm]


@pytest.mark.parametrize("minutes", GATES)
@pytest.mark.parametrize("day", [DAY, SPRING, SPRING + timedelta(1), AUTUMN, AUTUMN + timedelta(1)])
def test_gates_follow_each_other_through_a_clock_change(day, minutes):
    gates = list(calendar(["day_ahead"], day, day, gate_minutes=minutes).gates())
    times = gate_times(day, day, minutes)
    steps = [(each - at(day)) // QUARTER for each in times]
    assert [(gate.step, gate.next_step) for gate in gates] == list(pairwise(steps))
    assert [gate.day for gate in gates] == [-1 if step < 0 else 0 for step in steps[:-1]]
    assert [gate.next_step for gate in gates if gate.closes_day] == [0, steps[-1]]


@pytest.mark.parametrize("minutes", GATES)
@pytest.mark.parametrize("lead", [0, 5, 15, 30, 45, 60, 61, 90, 105, 120])
@pytest.mark.parametrize(("change", "zone"), [(SPRING, "DE_LU"), (AUTUMN, "DE_LU"), (AUTUMN, "GB")])
def test_each_market_trades_each_product_at_its_last_gate(change, zone, minutes, lead):
    start, end = change - timedelta(1), change + timedelta(1)
    found = calendar(TODAYS_MARKETS, start, end, zone=zone, gate_minutes=minutes, lead_minutes=lead)
    times, quarters = gate_times(start, end, minutes), 2 if zone == "GB" else 1

    def last_gate(by):
        return (max(each for each in times if each <= by) - at(start)) // QUARTER

    expected, days = {}, {}
    for step in range(found.grid.steps):
        begins = at(start) + (step - step % quarters) * QUARTER
        day = begins.astimezone(BERLIN).date()
        closes = {"day_ahead": 12, "ida1": 15, "ida2": 22}
        gates = {name: last_gate(at(day - timedelta(1), hour)) for name, hour in closes.items()}
        if begins >= at(day, 12):
            gates["ida3"] = last_gate(at(day, 10))
        if (gate := last_gate(begins - timedelta(minutes=lead))) not in gates.values():
            gates["continuous"] = gate
        expected[step], days[step] = list(gates.items()), (day - start).days

    traded = {step: [] for step in expected}
    for gate in (gate for gate in found.gates() if gate.spans):
        first_open = min(step for step, gates in expected.items() if gates[-1][1] >= gate.step)
        assert gate.spans[0].first == first_open
        assert all(one.stop == other.first for one, other in pairwise(gate.spans))
        assert gate.spans[-1].stop == (at(start + timedelta(gate.day + 3)) - at(start)) // QUARTER
        for span in (span for span in gate.spans if span.firm):
            assert days[span.first] == days[span.stop - 1] == span.day
            for step in range(span.first, span.stop):
                traded[step].append((span.market.name, gate.step))
    assert traded == expected
    closing = [span for day in range(3) for span in found.closing_spans(day)]
    last = [span.market.name for span in closing for _ in range(span.first, span.stop)]
    assert last == [gates[-1][0] for gates in expected.values()]


def test_with_a_lead_the_last_gate_of_a_day_trades_the_next_days_first_products():
    found = calendar(ALL_MARKETS, DAY, DAY + timedelta(1), lead_minutes=60)
    firm = {gate.step / 4: hours_of(gate.spans) for gate in found.gates()}
    assert firm[-3] == [("continuous", 0, 1)]
    assert firm[21] == [("continuous", 22, 24), ("continuous", 24, 25)]
    assert firm[45] == [("continuous", 46, 48)]


def test_continuous_trading_leaves_an_auction_its_whole_product():
    auction = {"name": "late", "time": "22:00", "minutes": 60}
    continuous = {"name": "continuous", "kind": "continuous", "time": "16:00", "minutes": 15}
    found = own_calendar(auction, continuous, gate_minutes=180, lead_minutes=5)
    firm = {gate.step / 4: hours_of(gate.spans) for gate in found.gates()}
    assert (firm[-3], firm[0]) == ([("late", 0, 24)], [("continuous", 1, 3.25)])
    assert hours_of(found.closing_spans(0)) == [("late", 0, 1), ("continuous", 1, 24)]


@pytest.mark.parametrize(("day", "steps"), [(SPRING, 92), (AUTUMN, 100)])
def test_an_auction_in_the_night_of_a_clock_change_delivers_from_its_first_hour(day, steps):
    first = {"name": "first", "time": "12:00", "minutes": 60}
    night = {"name": "night", "time": "00:30", "day": "same", "first_hour": 1, "minutes": 15}
    found = own_calendar(first, night, day=day, gate_minutes=15)
    assert [(gate.step, hours_of(gate.spans)) for gate in found.gates() if gate.spans][1:] == [
        (2, [("night", 1, steps / 4)])
    ]
    assert found.steps_of(found.markets[1])[: steps - 4].tolist() == list(range(4, steps))
