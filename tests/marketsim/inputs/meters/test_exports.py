"""Meter exports as grid operators' portals, inverters and home automation write them."""

import json
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from pytest import approx

from marketsim.inputs.meters.meter_file import read_meters
from marketsim.inputs.meters.series_file import read_series
from marketsim.mobility.options import Options
from marketsim.scenario.premises import SeriesKeys
from price_data.errors import InputError
from tests.meter_runs import inputs_of, refusal, said, written

FIRST = datetime(2019, 6, 3, tzinfo=UTC)
KWH = np.array([0.2 + 0.1 * (hour * 7 % 5) for hour in range(24)])
READINGS = 5000 + np.cumsum([0, *KWH])


def rows(values, minutes=60, first=FIRST, form="%F %H:%M,"):
    return [f"{first + timedelta(minutes=minutes * at):{form}}{it}" for at, it in enumerate(values)]


@pytest.fixture
def read(tmp_path):
    def read(*lines, kind="load", columns=None, **keys):
        (path := tmp_path / "file").write_text("\n".join(lines), "utf-8")
        return read_series(path, kind, SeriesKeys(file="", **keys), Options(columns=columns or {}))

    return read


def hourly(series):
    return series.values.reshape(-1, 4).sum(axis=1)


def noted(series, words):
    return any(words in note for note in series.notes)


@pytest.mark.parametrize("heading", ["Messzeitpunkt", "time"])
@pytest.mark.parametrize("minutes", [15, 60])
def test_stamps_that_fill_whole_days_only_as_ends_are_ends(read, heading, minutes):
    kwh = np.repeat(KWH, 60 // minutes) * minutes / 60
    series = read(f"{heading},kWh", *rows(kwh, minutes, FIRST + timedelta(minutes=minutes)))
    assert hourly(series) == approx(KWH) and noted(series, "read as the ends")


def test_end_stamps_survive_the_night_in_which_clocks_go_forward(read):
    ends = rows([1] * 96, 15, datetime(2019, 3, 31, 0, 15, tzinfo=UTC))
    series = read("time,kWh", *ends[:8], *ends[12:])  # from 02:00 straight to 03:15
    assert (series.grid.start, series.values.tolist()) == (date(2019, 3, 31), [1] * 92)


def test_a_heading_the_user_or_whole_days_in_utc_keep_such_stamps_starts(read):
    late, winter = FIRST + timedelta(hours=1), datetime(2019, 1, 7, 1, tzinfo=UTC)
    assert hourly(read("start,kWh", *rows(KWH, first=late)))[1:25] == approx(KWH)
    for series in (
        read("t,kWh", *rows(KWH, first=late), columns={"time": "t"}),
        read("time,kWh", *rows(KWH, first=winter, form="%FT%H:%M+01:00,")),
    ):
        assert hourly(series)[1:25] == approx(KWH) and noted(series, "are read as starts")


def test_a_unit_above_the_headings_or_in_a_column_makes_values_energy(read):
    quarters = np.repeat(KWH / 4, 4)
    assert hourly(read("AT0001,", "kWh,", "DATE_FROM,VALUE", *rows(quarters, 15))) == approx(KWH)
    cells = [f"643000000000000007,Wh,{1000 * kwh:.0f},OK" for kwh in quarters]
    assert hourly(read("Alku,Tunnus,Yksikkö,Määrä,Laatu", *rows(cells, 15))) == approx(KWH)


def test_an_inverters_json_gives_its_unit_beside_the_records(read):
    values = [{"date": f"2019-06-03 {h:02}:00:00", "value": 500 * (h == 12)} for h in range(24)]
    text = json.dumps({"energy": {"timeUnit": "HOUR", "unit": "Wh", "values": values}})
    assert hourly(read(text, kind="solar"))[11:14] == approx([0, 0.5, 0])


def by_register(blocks=False):
    tariffs = ["Day" if 7 <= hour < 22 else "Night" for hour in range(24)]
    taken = rows(f"Offtake {it},{kwh},kWh,Read" for it, kwh in zip(tariffs, KWH, strict=True))
    fed = rows(f"Injection {it},0.05,kWh,Read" for it in tariffs)
    lines = [*taken, *fed]
    return ["time,Register,Volume,Unit,Status", *(lines if blocks else sorted(lines))]


@pytest.mark.parametrize("blocks", [False, True])
def test_rows_of_registers_give_the_offtake_under_all_tariffs(read, tmp_path, blocks):
    series = read(*by_register(blocks))
    assert hourly(series) == approx(KWH) and noted(series, "Left out are those of Injection")
    options = Options(timezone="Europe/Berlin", columns={"energy": "Volume"})
    (meter,) = read_meters(tmp_path / "file", options, (), None).meters
    assert meter.kwh == approx(KWH)


def test_registers_that_no_word_tells_apart_are_listed_and_can_be_named(read):
    lines = ["last_changed,entity_id,state", *rows(f"a,{it}" for it in READINGS)]
    lines += rows(["b,7"] * 24, first=FIRST + timedelta(minutes=5))
    with pytest.raises(InputError, match=r"sensors: a, b.*--column register=NAME"):
        read(*lines)
    assert hourly(read(*lines, columns={"register": "a"})) == approx(KWH)


def test_tariff_columns_that_are_empty_in_turn_add_up(read):
    cells = [f"{kwh}," if 7 <= hour < 23 else f",{kwh}" for hour, kwh in enumerate(KWH)]
    assert hourly(read("time,Bezug HT (kWh),Bezug NT (kWh)", *rows(cells))) == approx(KWH)
    named = read("time,a,b", *rows(cells), columns={"energy": "a"}, add=["b"])
    assert hourly(named) == approx(KWH)


def test_a_gap_in_one_of_two_meters_that_run_together_stays_a_gap(read):
    cells = [f"1,{'' if hour == 5 else 2}" for hour in range(24)]
    series = read("time,a,b", *rows(cells), columns={"power": "a"}, add=["b"])
    assert hourly(series)[4:7] == approx([3, np.nan, 3], nan_ok=True)


def test_readings_by_tariff_add_up_and_exports_stay_out(read):
    cells = [f"{it / 4},{it * 3 / 4},{at},{at}" for at, it in enumerate(READINGS)]
    series = read("time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh", *rows(cells))
    assert hourly(series) == approx(KWH) and noted(series, '"Import T1 kWh" and "Import T2 kWh"')


def test_the_option_that_a_refusal_names_works_for_any_quantity(read):
    lines = ["time,A (Wh),B (kWh)", *rows(f"{1000 * it:.0f},9" for it in READINGS)]
    with pytest.raises(InputError, match=r"are: time, A \(Wh\), B \(kWh\).*--column value=HEAD"):
        read(*lines)
    assert hourly(read(*lines, columns={"value": "A (Wh)"})) == approx(KWH)
    assert noted(read(*lines, columns={"energy": "A (Wh)"}), "--column reading=HEADING")


@pytest.mark.parametrize("word", ["unavailable", "unknown"])
def test_a_sensor_without_a_state_loses_no_energy(read, word):
    series = read("time,reading", *rows([*READINGS[:5], word, *READINGS[6:]]))
    assert series.values.sum() == approx(KWH.sum())


def test_a_reading_that_steps_back_a_little_counts_nothing_twice(read):
    readings = READINGS.copy()
    readings[10:12] = readings[9] - 0.1
    series = read("time,reading", *rows(readings))
    assert series.values.sum() == approx(KWH.sum()) and noted(series, "(lines 12, 13)")


def test_the_way_back_from_a_reading_far_too_low_is_a_gap(read):
    series = read("time,reading", *rows([*READINGS[:10], 4900, *READINGS[11:]]))
    assert np.nansum(series.values) == approx(KWH.sum() - KWH[9:11].sum())
    assert "line 12" in series.faults[0][1]


@pytest.mark.parametrize("at_midnight", ["0", "the total"])
def test_a_daily_counter_is_no_energy_by_interval(read, at_midnight):
    day = np.arange(1, 25) / 2
    day[[7, 15]] -= 0.6
    day[-1] *= at_midnight == "the total"
    series = read("time,today_kwh", *rows([0, *day, *day]))
    assert series.values.sum() == approx(24) and noted(series, "daily counter")


def test_a_load_that_rises_twice_a_day_is_no_counter(read):
    day = [0.1] * 7 + [0.5] * 10 + [1] * 7
    assert read("time,kwh", *rows(day * 7)).values.sum() == approx(7 * sum(day))


def test_an_overflow_is_a_gap_with_its_line(tmp_path):
    file = written(tmp_path, "time,load_w", *rows([500] * 30 + [655_350] + [500] * 17))
    top = {"end": date(2019, 6, 4)}
    assert "line 32: 655 kW is far above all other values" in refusal(load=file, top=top)
    inputs = inputs_of(load={"file": file, "fill_gaps": "previous_day"}, top=top)
    assert inputs.pools[0].premises.load_kwh.sum() == approx(24) and said(inputs, "(line 32)")


def test_a_peak_that_is_possible_is_kept_but_named(read, tmp_path):
    series = read("time,kw", *rows([2] * 12 + [65.535] + [2] * 11))
    assert series.values.sum() == approx(111.535) and noted(series, "are kept (line 14)")
    assert not noted(read("time,kw", *rows([0.3] * 12 + [22] + [0.3] * 11)), "Values of")
    file = written(tmp_path, "time,kw", *rows([10] * 12 + [90] + [10] * 11))
    assert said(inputs_of(load=file), "more than a home can draw")


def test_a_column_of_times_that_only_its_cells_reveal_is_named(read):
    assert noted(read("Erfasst,kwh", *rows(KWH)), "Its times are read from Erfasst.")
    assert not noted(read("Fecha y hora,kwh", *rows(KWH)), "Its times are read from")


def test_a_back_tests_record_may_have_one_date_for_both_its_times(tmp_path):
    (path := tmp_path / "file").write_text(
        "Start Date,Start Time,End Time,kWh\n2024-05-06,23:00,1:00,9"
    )
    (meter,) = read_meters(path, Options(), (), lambda pool, car: 4.5).meters
    assert (meter.ends - meter.begins).tolist() == [7200] and meter.kwh.tolist() == [9]


def test_a_stated_clock_holds_against_a_timezone_that_is_meant_for_other_files(tmp_path):
    (path := tmp_path / "file").write_text("\n".join(["utc_timestamp,kWh", *rows(KWH)]))
    series = read_series(path, "load", SeriesKeys(file=""), Options(timezone="Europe/Berlin"))
    assert hourly(series)[2:26] == approx(KWH) and noted(series, "Its own clock is used")


@pytest.mark.parametrize("zone", ["UTC+02:00", "(UTC+01:00) Amsterdam", "GMT+2"])
@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
def test_an_offset_above_the_table_is_not_taken_for_utc(tmp_path, zone, timezone):
    (path := tmp_path / "file").write_text(
        "\n".join([f"Time zone: {zone}", "time,kWh", *rows(KWH)])
    )
    series = read_series(path, "load", SeriesKeys(file=""), Options(timezone=timezone))
    assert hourly(series) == approx(KWH)


@pytest.mark.parametrize("heading", ["Uhrzeit", "bis", "Tot"])
def test_a_day_may_close_with_midnight_under_its_own_date(read, heading):
    lines = [f"03.06.2019,{(hour + 1) % 24:02}:00,{kwh}" for hour, kwh in enumerate(KWH)]
    assert hourly(read(f"Datum,{heading},kWh", *lines)) == approx(KWH)


def test_counters_of_tariffs_are_known_although_the_first_stands_still(read):
    series = read("time,Import T1 kWh,Import T2 kWh", *rows(f"100,{it}" for it in READINGS))
    assert hourly(series) == approx(KWH)


@pytest.mark.parametrize(
    "names", ["HT (kWh),NT (kWh)", "Bezug Hochtarif kWh,Bezug Niedertarif kWh"]
)
def test_columns_that_differ_only_in_their_tariff_are_added(read, names):
    cells = [f"{kwh}," if 6 <= hour < 22 else f",{kwh}" for hour, kwh in enumerate(KWH)]
    assert hourly(read(f"time,{names}", *rows(cells))) == approx(KWH)


def test_a_run_of_full_registers_is_a_gap_and_other_huge_values_are_named(read):
    series = read("time,W", *rows([500] * 40 + [655350] * 6 + [500] * 50, 15))
    assert np.nansum(series.values) == approx(90 * 0.125) and noted(series, "gaps (lines 42, 43")
    series = read("time,W", *rows([500] * 40 + [200000] * 6 + [500] * 50, 15))
    assert noted(series, "200 kW are kept (lines 42, 43")


def test_a_fast_charger_that_is_seldom_used_keeps_its_energy(read):
    series = read("time,kW", *rows([0.1] * 40 + [150, 99.99] + [0.1] * 54, 15))
    assert series.values.sum() == approx((9.4 + 249.99) / 4)


@pytest.mark.parametrize("title", ["Alle Werte in kWh pro Viertelstunde", "Unit: kWh (15 min)"])
def test_a_sentence_above_the_table_gives_the_unit(read, title):
    assert read(title, "time,value", *rows([0.1] * 96, 15)).values.sum() == approx(9.6)


def test_a_register_gives_its_unit_and_no_row_of_data_is_taken_for_headings(read):
    names = {"Prélèvement (kWh)": "0,100", "Injection (kWh)": "0,020"}
    lines = [rows([f"{it};{names[it]};OK"] * 96, 15, form="%F %H:%M;") for it in names]
    assert read("Horodate;Registre;Volume;État", *lines[0], *lines[1]).values.sum() == approx(9.6)
    lines = rows(["0,100;kWh"] * 96, 15, form="%F %H:%M;")
    assert read("Horodate;Volume;Unité", *lines).values.sum() == approx(9.6)


def test_three_decimals_between_semicolons_are_no_thousands(read):
    assert read("Zeit;kWh", *rows(["1,250"] * 24, form="%F %H:%M;")).values.sum() == approx(30)


def test_json_may_wrap_its_records_in_a_list_of_one_meter(read):
    values = [{"date": time[:-1], "value": 100} for time in rows([""] * 96, 15)]
    document = {"details": {"unit": "Wh", "meters": [{"type": "Load", "values": values}]}}
    assert read(json.dumps(document)).values.sum() == approx(9.6)


QUARTERS = np.repeat(KWH / 4, 4).round(3).tolist()
DOTTED = [f"{at // 4:02}.{at % 4 * 15:02}" for at in range(96)]
BY_TIME = {row[:16]: float(row[17:]) for row in rows(QUARTERS, 15)}


@pytest.mark.parametrize(
    "lines",
    [
        ["date,time,kWh", *map("2019-06-03,{},{}".format, DOTTED, QUARTERS)],
        *(
            [",".join(["date", *headings]), ",".join(["2019-06-03", *map(str, QUARTERS)])]
            for headings in (DOTTED, [f"Q{at + 1}" for at in range(96)])
        ),
        [json.dumps({"unit": "kWh", "tags": ["house"], "data": BY_TIME})],
        [json.dumps({"meter": {"id": "A"}, "result": {"kwh": BY_TIME}})],
        [json.dumps({time: {"kwh": it} for time, it in BY_TIME.items()}, indent=1)],
        [json.dumps({time: 4 * it for time, it in BY_TIME.items()})],
        [json.dumps({1559512800 + 900 * at: 4 * it for at, it in enumerate(QUARTERS)})],
    ],
)
def test_points_in_times_numbered_quarters_and_maps_of_times_are_read(read, lines):
    series = read(*lines)
    assert series.grid.start == date(2019, 6, 3) and series.values == approx(QUARTERS)


def test_decimal_hours_are_not_taken_for_times_of_day(read):
    with pytest.raises(InputError):
        read("date,time,kWh", *(f"2019-06-03,{at / 4:05.2f},1" for at in range(96)))


@pytest.mark.parametrize("marker", ["-9999", "-999.9", "-99999.00"])
@pytest.mark.parametrize("kind", ["load", "solar", "temperature"])
def test_a_marker_of_a_missing_value_is_a_gap(read, kind, marker):
    series = read("time,value", *rows([*KWH[:12], marker, *KWH[13:]]), kind=kind)
    expected = np.where(np.arange(24) == 12, np.nan, KWH) * (4 if kind == "temperature" else 1)
    assert hourly(series) == approx(expected, nan_ok=True)
    assert noted(series, f"{marker} marks a missing value, and is a gap (line 14)")


def test_a_value_like_a_marker_counts_among_others_of_its_size(read):
    series = read("time,W", *rows([-800, -999, -1200, -700]), kind="solar")
    assert np.nansum(series.values) == approx(3.699)
