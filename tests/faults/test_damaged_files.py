"""A damaged file is read, or refused in a short message. Nothing else may come of it."""

import gzip
import io
import json
from datetime import timedelta

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import marketsim
from marketsim import InputError
from marketsim.report import run as run_report
from tests.faults.damage import Packed, damaged
from tests.faults.folders import FOLDERS, stored_files
from tests.faults.readers import DIARY, ISSUES, MOBILITY, READERS, RECORDS, SENSED, TRIPS, parquet

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
_EXAMPLES = settings().max_examples


def refusal(read, *arguments):
    try:
        read(*arguments)
    except InputError as error:
        return str(error)
    return None


def assert_read_or_refused(read, *arguments):
    message = refusal(read, *arguments)
    assert message is None or 20 < len(message) < 1500


@pytest.mark.parametrize("name", READERS)
def test_a_damaged_input_is_read_or_refused(tmp_path, name):
    reader = READERS[name]
    if not name.startswith(("prices:", "prices without", "system:", "network:")):
        assert refusal(reader.try_on, reader.data, tmp_path) is None  # Other tests read the rest.

    @settings(max_examples=1 if _EXAMPLES < 100 else _EXAMPLES // 5)
    @given(damaged(reader.data))
    def check(data):
        assert_read_or_refused(reader.try_on, data, tmp_path)

    check()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return {kind: write(tmp_path_factory.mktemp(kind)) for kind, (write, _) in FOLDERS.items()}


def with_file(path, data, check):
    sound = path.read_bytes()
    path.write_bytes(data)
    try:
        return check()
    finally:
        path.write_bytes(sound)


@pytest.mark.parametrize("kind", FOLDERS)
@settings(max_examples=_EXAMPLES // 4)
@given(data=st.data())
def test_a_damaged_folder_is_read_or_refused(stored, kind, data):
    path = data.draw(st.sampled_from(stored_files(stored[kind])))
    sample = Packed(path.read_bytes()) if path.suffix == ".parquet" else path.read_bytes()
    with_file(
        path,
        data.draw(damaged(sample)),
        lambda: [assert_read_or_refused(read, path.parent) for read in FOLDERS[kind][1]],
    )


FAR = pl.lit(2**62).cast(pl.Datetime("us", "UTC"))
FOUND = {
    "long cell": ("vehicles", "capacity_kwh\n" + "x" * 140_000, "line 2: .* not a number"),
    "long name": ("vehicles", f"vehicle,charge_kw\n{'x' * 2000},11", "line 2: .* too long"),
    "huge number": ("meter: power", "time,kw\n2019-06-03T10:00Z,1e308", "line 2: .* too large"),
    "tiny number": ("diary", MOBILITY["diary"].replace(",2.0,", ",1e-320,"), "above 0"),
    "tiny key": ("template", "[[pools]]\nrepresents = 1e-320", "line 2: .* too near to 0"),
    "endless number": ("template", "seed = " + "9" * 5000, "thousands of digits"),
    "endless brackets": ("template", "seed = " + "[" * 5000, "brackets have no end"),
    "far time": ("forecast", parquet(ISSUES.with_columns(time=FAR)), "time holds a time"),
    "lists": ("gps", parquet(SENSED.with_columns(lat=[1])), "lat holds lists"),
    "bytes": ("gps", parquet(SENSED.with_columns(vehicle=b"\xff")), "vehicle holds bytes"),
    "durations": ("diary", parquet(DIARY.with_columns(place=timedelta(1))), "holds durations"),
    "no summer time": ("diary", MOBILITY["diary"].replace("2019", "2100"), "not a time stamp"),
    "endless trip": ("trips", TRIPS.replace("2019-06-03 16:20", "2091-06-03 16:20"), "line 3"),
    "endless stay": ("trips", RECORDS.replace("00,2019", "00,2099"), "over a year"),
    "endless event": ("simbev", MOBILITY["simbev"].replace(",66,", ",1e12,"), "over a year"),
    "far event": ("simbev", MOBILITY["simbev"].replace("2,2021", "2,2091"), "line 4: .* decades"),
    "endless line": ("gps", gzip.compress(b"time,lat,lon\n1,2,3\n" + b"1" * 43_000_000, 1), "end"),
}


@pytest.mark.parametrize("fault", FOUND)
def test_absurd_content_is_refused_by_its_place(tmp_path, fault):
    name, data, message = FOUND[fault]
    with pytest.raises(InputError, match=f"file[:,] .*{message}"):
        READERS[name].try_on(data.encode() if isinstance(data, str) else data, tmp_path)


@pytest.mark.parametrize(
    ("kind", "key", "value"),
    [
        ("run", "inputs", "x"),
        ("run", "scales", {}),
        ("run", "versions", {}),
        ("sweep", "varied", 1),
    ],
)
def test_damaged_facts_are_refused_by_their_key(stored, kind, key, value):
    path = stored[kind] / f"{kind}.json"
    data = json.dumps(json.loads(path.read_text()) | {key: value}).encode()
    said = with_file(path, data, lambda: refusal(marketsim.report, path.parent))
    assert f"{kind}.json: the file is damaged at {key}" in said


def test_a_sweeps_report_names_the_damaged_table(stored):
    path = stored["sweep"] / "sweep.parquet"
    pl.read_parquet(path).drop("strategy").write_parquet(data := io.BytesIO())
    said = with_file(path, data.getvalue(), lambda: refusal(marketsim.report, path.parent))
    assert "sweep.parquet differs from sweep.csv. Run the sweep again" in said


def test_a_fault_of_the_report_is_not_blamed_on_sound_tables(stored, monkeypatch):
    monkeypatch.setattr(run_report, "_traded_kwh", lambda results: {}["ours"])
    with pytest.raises(KeyError, match="ours"):
        marketsim.report(stored["run"])
