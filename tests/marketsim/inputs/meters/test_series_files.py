"""Load, solar, heat and temperature files, as people have them."""

from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from tests.helpers import DAY
from tests.meter_runs import inputs_of, premises_of, real_file, refusal, said, written

MIDNIGHT = datetime(2019, 6, 3, tzinfo=UTC)
KW = [1 + hour % 3 for hour in range(24)]
KWH = np.repeat(KW, 4) / 4
YEAR = {"start": date(2019, 1, 1), "end": date(2019, 12, 31)}
OPEN = {"start": None, "end": None}


def rows(values, minutes=60, first=MIDNIGHT, form="%Y-%m-%dT%H:%M+02:00,"):
    return [f"{first + timedelta(minutes=minutes * at):{form}}{it}" for at, it in enumerate(values)]


SPELLINGS = {
    "hourly power": ["time,kw", *rows(KW)],
    "five minutes": ["time,kw", *rows(np.repeat(KW, 12), 5)],
    "a logger with pauses": ["time,kw", *np.delete(rows(np.repeat(KW, 60), 1), [70, 71, 72, 200])],
    "semicolons": ["time;value", *rows(KW, form="%FT%H:%M+02:00;")],
    "watts": ["Timestamp,Power (W)", *rows(1000 * np.array(KW))],
    "energy": ["time,kwh", *rows(KWH, 15)],
    "ends": ["end,Consumption (Wh)", *rows(1000 * KWH, 15, MIDNIGHT + timedelta(minutes=15))],
    "readings": ["time,reading_kwh", *rows(8000 + np.cumsum([0, *KW]))],
    "unnamed readings": ["time,meter_kwh", *rows(8000 + np.cumsum([0, *KW]))],
    "latest first": ["time,value", *rows(8000 + np.cumsum([0, *KW]))[::-1]],
    "beside solar": ["time,pv_kw,load_kw", *rows([f"9,{kw}" for kw in KW])],
    "utc heading": [
        "utc_timestamp,kw",
        *rows(KW, 60, datetime(2019, 6, 2, 22, tzinfo=UTC), "%F %H:%M,"),
    ],
    "German portal": [
        "Zählpunkt;DE0001",
        "",
        "Datum;Uhrzeit;Verbrauch [kWh];Status",
        *rows([f"{kwh};W".replace(".", ",") for kwh in KWH], 15, form="%d.%m.%Y;%H:%M;"),
        "Summe;;48;",
    ],
}


@pytest.mark.parametrize("lines", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_load(tmp_path, lines):
    assert premises_of(load=written(tmp_path, *lines)).load_kwh == approx(KWH)


def test_what_is_assumed_of_a_file_is_said(tmp_path):
    inputs = inputs_of(load=written(tmp_path, "time,value", *rows(KW, form="%F %H:%M,")))
    assert said(inputs, "read as Europe/Berlin") and said(inputs, "is read as kW")
    assert not inputs_of(load=written(tmp_path, *SPELLINGS["hourly power"])).notes


def test_solar_is_per_kwp_and_an_idle_inverter_gives_nothing(tmp_path):
    file = written(tmp_path, "time,kw", *rows([-0.01] * 12 + [4] + [0] * 11))
    inputs = inputs_of(solar={"file": file, "kwp": 8}, solar_kwp=2)
    assert inputs.pools[0].premises.solar_kwh == approx([0] * 48 + [0.25] * 4 + [0] * 44)
    assert said(inputs, "slightly negative")
    assert premises_of(solar={"file": file, "kwp": 8}).solar_kwh.sum() == approx(4)
    assert said(inputs_of(solar=file), "which no array does")


def test_an_inverter_may_sleep_at_night_but_not_at_noon(tmp_path):
    days = [row for at, row in enumerate(rows([0.5] * 48)) if 5 <= at % 24 < 21]
    inputs = inputs_of(solar=written(tmp_path, "time,kw", *days), solar_kwp=2, top=OPEN)
    assert inputs.pools[0].premises.solar_kwh == approx(([0] * 20 + [0.25] * 64 + [0] * 12) * 2)
    assert "gap from 2019-06-03 12:00" in refusal(
        solar=written(tmp_path, "time,kw", *days[:7], *days[8:])
    )


def test_pvgis_gives_solar_and_temperature_as_it_is(tmp_path):
    values = [f"{800 * (hour == 34)},0.0,0.0,-10.0,1.5,0.0" for hour in range(48)]
    file = written(
        tmp_path,
        "Latitude (decimal degrees):\t48.000",
        "Nominal power of the PV system (c-Si) (kWp):\t1.0",
        "time,P,G(i),H_sun,T2m,WS10m,Int",
        *rows(values, 60, MIDNIGHT - timedelta(1), "%Y%m%d:%H10,"),
        "",
        "P: PV system power (W)",
        "T2m: 2-m air temperature (degree Celsius)",
    )
    premises = premises_of(solar=file, solar_kwp=5, heat_pump={"temperature": file})
    assert premises.solar_kwh == approx([0] * 48 + [1] * 4 + [0] * 44)
    assert premises.heat_pump.cop == approx(0.42 * 318.15 / 55)


def modelled_array(folder, provider, size="4.0"):
    """An array that gives 3.2 kW for one hour of the run's day, as its provider lays it out."""
    kw, first = [3.2 * (hour == 34) for hour in range(48)], MIDNIGHT - timedelta(1)
    if provider.startswith("PVGIS"):
        size_line = f"Nominal power of the PV system (CdTe) (kWp):\t{size}"
        lines = [
            *("Elevation (m):\t520", "", "Slope: 35 deg. ", size_line, "System losses (%):\t14.0"),
            "time,P,Gb(i),Gd(i),Gr(i),H_sun,T2m,WS10m,Int",
            *rows([f"{1000 * it},0,0,0,0,9,1,0" for it in kw], 60, first, "%Y%m%d:%H10,"),
        ]
        if provider == "PVGIS from a spreadsheet":
            lines = [it.replace(",", ";").replace("\t", ";").replace(".", ",") for it in lines]
        return written(folder, *lines)
    is_raw = provider == "ninja with weather"
    capacity = size if is_raw else f'"{size}"'
    return written(
        folder,
        "# Renewables.ninja Solar PV (Point API) - 48.000, 11.000",
        "# Units: time in UTC, electricity in kW",
        f'# {{"params": {{"lat": "48", "capacity": {capacity}, "system_loss": "0.1"}}}}',
        "time,electricity,irradiance_direct,temperature" if is_raw else "time,electricity",
        *rows([f"{it},0.5,9" if is_raw else it for it in kw], 60, first, "%F %H:%M,"),
    )


@pytest.mark.parametrize(
    "provider", ["PVGIS", "PVGIS from a spreadsheet", "ninja", "ninja with weather"]
)
@pytest.mark.parametrize(
    ("kwp", "keys", "kwh", "is_noted"),
    [
        (None, {"solar_kwp": 4}, 3.2, False),
        (None, {"solar_kwp": 10}, 8, True),
        (None, {}, 3.2 / 4 * 5.5, True),
        (4, {}, 3.2, False),
        (4, {"solar_kwp": 2}, 1.6, False),
    ],
)
def test_a_solar_file_is_scaled_from_the_size_that_it_states(
    tmp_path, provider, kwp, keys, kwh, is_noted
):
    inputs = inputs_of(solar={"file": modelled_array(tmp_path, provider), "kwp": kwp}, **keys)
    assert inputs.pools[0].premises.solar_kwh.sum() == approx(kwh)
    assert bool(said(inputs, "states an array of 4 kWp, and is scaled")) == is_noted
    assert not said(inputs, "which no array does")


@pytest.mark.parametrize("provider", ["PVGIS", "ninja"])
def test_a_stated_size_must_be_a_size_and_agree_with_the_key(tmp_path, provider):
    file = modelled_array(tmp_path, provider, "4.2")
    assert "4.2 kWp, but homes.solar.kwp is 5" in refusal(solar={"file": file, "kwp": 5})
    assert premises_of(solar={"file": file, "kwp": 4.25}).solar_kwh.sum() == approx(3.2)
    for size in ("0", "-4", "four", "nan"):
        file = modelled_array(tmp_path, provider, size)
        assert f'the size of the array is "{size}"' in refusal(solar=file)


@pytest.mark.parametrize(("heading", "kwh"), [("PV (kW)", 3.2), ("PV (kW/kWp)", 4 * 3.2)])
def test_a_renamed_column_keeps_the_stated_size_unless_it_is_per_kwp(tmp_path, heading, kwh):
    file = Path(modelled_array(tmp_path, "ninja"))
    file.write_text(file.read_text().replace("time,electricity", f"time (UTC),{heading}"))
    assert premises_of(solar=str(file), solar_kwp=4).solar_kwh.sum() == approx(kwh)


def test_a_net_meter_is_no_load(tmp_path):
    file = written(tmp_path, "time,kw", *rows([1] * 12 + [-3] * 12))
    assert "line 14" in refusal(load=file) and "is negative" in refusal(load=file)
    file = written(tmp_path, "time,import_kwh,export_kwh", *rows(["1,2"] * 24))
    assert said(inputs_of(load=file), "import is not the whole load")


def test_columns_are_added_and_subtracted(tmp_path):
    file = written(tmp_path, "time,grid (kW),pv (W),car (kW)", *rows(["3,500,2"] * 24))
    load = {"file": file, "columns": ["power=grid (kW)"], "add": ["pv (W)"]}
    assert premises_of(load=load | {"subtract": ["car (kW)"]}).load_kwh == approx(1.5 / 4)
    assert 'Did you mean "car (kW)"' in refusal(load=load | {"subtract": ["cars (kW)"]})


def test_a_gap_is_named_and_filled_only_on_request(tmp_path):
    file = written(tmp_path, "time,kw", *rows([*KW, 9, 9, "n/a", *[9] * 21]))
    top = {"end": DAY + timedelta(1)}
    message = refusal(load=file, top=top)
    assert "line 28" in message and "2019-06-04 02:00 CEST to 2019-06-04 03:00" in message
    inputs = inputs_of(load=file, top=top, overrides={"homes.load.fill_gaps": "previous_day"})
    assert inputs.pools[0].premises.load_kwh[96::4][:4] * 4 == approx([9, 9, KW[2], 9])
    assert said(inputs, "1 h of gaps")


def test_another_year_keeps_the_weekdays_of_a_load_and_the_dates_of_the_sun(tmp_path):
    # Each value is its day of June 2016. The run is on Monday, 3 June 2019.
    file = written(
        tmp_path,
        "time,kw",
        *rows(np.repeat(range(1, 11), 24), 60, datetime(2016, 6, 1, tzinfo=UTC)),
    )
    assert "homes.load.year = 2016" in refusal(load=file)
    moved = {"file": file, "year": 2016}
    premises = premises_of(load=moved, solar=moved, solar_kwp=1)
    assert premises.load_kwh == approx(6 / 4) and premises.solar_kwh == approx(3 / 4)


@pytest.mark.parametrize(("day", "hours"), [(date(2019, 3, 31), 23), (date(2019, 10, 27), 25)])
def test_local_times_survive_a_change_of_the_clock(tmp_path, day, hours):
    shown = [0, 1, *[2] * (hours - 23), *range(3, 24)]
    file = written(
        tmp_path, "time,kw", *(f"{day} {it:02}:00,{at % 5}" for at, it in enumerate(shown))
    )
    load = premises_of(load=file, top={"start": day, "end": day}).load_kwh
    assert load == approx(np.repeat(np.arange(hours) % 5, 4) / 4)


def test_a_file_that_ends_early_is_refused(tmp_path):
    message = refusal(load=written(tmp_path, "time,kw", *rows(KW[:23])))
    assert "covers 2019-06-03 00:00 CEST to 2019-06-03 23:00 CEST" in message


def test_the_files_give_the_period(tmp_path):
    load = written(tmp_path, "time,kw", *rows(KW * 4), name="load.csv")
    solar = written(tmp_path, "time,kw", *rows([0] * 100, first=MIDNIGHT + timedelta(hours=5)))
    scenario = inputs_of(load=load, solar=solar, top=OPEN).scenario
    assert (scenario.start, scenario.end) == (date(2019, 6, 4), date(2019, 6, 6))


def test_heat_follows_a_temperature_file(tmp_path):
    file = written(tmp_path, "time,Temperature (°F)", *rows([14] * 12 + [68] * 12))
    pump = premises_of(heat_pump={"temperature": file}).heat_pump
    assert pump.cop[0] == approx(0.42 * 318.15 / 55) and pump.cop[-1] == approx(0.42 * 318.15 / 25)
    assert pump.heat_kwh[:48].sum() > 10 * pump.heat_kwh[48:].sum() > 0


@pytest.mark.parametrize("headings", [["time,temp (deg F)"], ["time,temp", ",°F"]])
def test_fahrenheit_is_never_taken_for_celsius(tmp_path, headings):
    file = written(tmp_path, *headings, *rows([14] * 24))
    pump = premises_of(heat_pump={"temperature": file}).heat_pump
    assert pump.cop == approx(0.42 * 318.15 / 55)


def test_notes_give_large_figures_in_plain_digits(tmp_path):
    file = written(tmp_path, "time,load_kw,pv_kw", *rows(["1,5500"] * 24))
    inputs = inputs_of(load={"file": file, "subtract": ["pv_kw"]}, solar=file)
    assert said(inputs, "reaches 5,500 kW") and said(inputs, "(100 %)")


def test_the_yearly_energy_scales_a_file(tmp_path):
    load = premises_of(
        load=written(tmp_path, *SPELLINGS["energy"]), load_kwh_per_year=3650
    ).load_kwh
    assert load == approx(KWH * 10 / 48)


def test_real_files_work_by_options_alone():
    konstanz, its = real_file("household/opsd_residential4_60min.csv"), "DE_KN_residential4_"
    meter = {"file": konstanz, "year": 2016, "true_timezone": "Europe/Berlin", "shift_minutes": 60}
    load = {
        "columns": [f"reading={its}grid_import"],
        "add": [f"{its}pv"],
        "subtract": [its + name for name in ("grid_export", "heat_pump", "ev")],
    }
    premises = premises_of(
        top=YEAR,
        load=meter | load,
        solar=real_file("household/ninja_pv_52.1040_9.3562_uncorrected.csv"),
        solar_kwp=1,
        heat_pump={"temperature": real_file("household/wpuq_hamelin_sum_60min.csv")},
    )
    # The sums of 2016 and 2019, as their providers give them.
    assert premises.load_kwh.sum() == approx(3919 + 11001 - 8731 - 2598 - 1006, rel=0.01)
    assert premises.solar_kwh.sum() == approx(1215, abs=1)
    assert premises.heat_pump.heat_kwh.sum() == approx(9000, rel=0.01)
