"""Read a table's time stamps in all usual spellings, and convert them to UTC.

`parse_stamps` reads what each stamp shows, and `to_utc` applies its offset or a time zone.
"""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from zoneinfo import ZoneInfo, available_timezones

import polars as pl

from price_data.errors import InputError
from price_data.tables.columns import DateOrder as DateOrder
from price_data.tables.columns import Hints, words
from price_data.tables.table import Table, record
from price_data.time_units import LAST_YEAR, TIME

MIDNIGHT = r"[T ]0?0:00(?::00(?:\.0+)?)?$"
FOUR_DIGITS = r"^([012][0-9])(00|15|30|45)$"
_NO_DAY = r"^1899-12-3[01][T ]"
"""The date that a spreadsheet gives to a time of day."""
_ABOUT_TIMES = re.compile(r"(?i)\b(?:times|time ?zone|time ?stamps|zeiten|zeitzone)\b\D{0,30}\d*")
_CLOCK_HOURS = {
    **dict.fromkeys(["Z", "UTC", "GMT", "WET"], 0),
    **dict.fromkeys(["CET", "MEZ", "WEST", "BST"], 1),
    **dict.fromkeys(["CEST", "MESZ", "EET"], 2),
    "EEST": 3,
}
_WINTER = ["CET", "MEZ", "EET", "WET"]
_STAMP = (
    r"^(?<a>\d{1,4})(?<mark>[-./])(?<b>\d{1,2})[-./](?<c>\d{1,4})"
    r"(?:[T\s,]+(?<hour>\d{1,2})[:.](?<minute>\d\d)(?:[:.](?<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?<half>[AP]M|UHR)?)?"
    rf"\s*\(?(?<clock>{'|'.join(_CLOCK_HOURS)})?"
    r"\s*(?:(?<sign>[+-])(?<hours>\d\d?):?(?<minutes>\d\d)?)?\)?$"
).replace(r"\d", "[0-9]")  # Other scripts' digits would match, but not convert.
_MONTHS = [
    *("JAN|JÄN", "FEB", "MAR|MÄR|MRZ", "APR", "MAY|MAI", "JUN"),
    *("JUL", "AUG", "SEP", "OCT|OKT", "NOV", "DEC|DEZ"),
]
_WEEKDAY = r"^(?:MON?|TUE|WED|THU|FRI?|SAT?|SUN|DI|MI|DO|SO)[A-Z]*\.?,?\s+"
_COMPACT = r"^((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[T ]?([0-2]\d):?([0-5]\d):?([0-5]\d)?(\D.*)?)?$"
_SPREADSHEET_DAYS_TO_1970 = 25_569
_NAIVE = pl.Datetime("us")
# A heading that says CET means local time, including its summer time.
_NAMED_CLOCKS = {
    "ces?t|mes?z": "Europe/Berlin",
    "ees?t|oes?z": "Europe/Helsinki",
    "wes?t|bst": "Europe/Lisbon",
    "utc|gmt": "UTC",
}


@dataclass(frozen=True)
class Stamps:
    """Parsed time stamps, before any time zone is applied."""

    shown: pl.Series
    """The date and time as written, without a time zone."""
    offset: pl.Series
    """The offset from UTC, or null where the stamp gives none."""
    order: DateOrder | None = None
    """The order in which day and month were read."""


def with_date(table: Table, column: str) -> Table:
    """Prefix a column that holds only times of day with its own date column, or else `date`."""
    date = f"{column}_date" if f"{column}_date" in table else "date"
    if date not in table:
        return table
    sample = _as_clock_times(table.frame[column].drop_nulls().head(20))
    if look_like_stamps(sample).any() or not sample.str.contains(":").any():
        return table
    stamps = table.text(date).str.replace(MIDNIGHT, "") + " " + _as_clock_times(table.frame[column])
    headings = {**table.headings, column: f"{table.headings[date]} {table.headings[column]}"}
    return replace(table.with_columns(**{column: stamps}), headings=headings)


def parse_stamps(table: Table, column: str, hints: Hints, lenient: bool = False) -> Stamps:
    """Parse a column of time stamps. Any other cell is refused, or is null if `lenient`."""
    cells, order = table.frame[column], None
    if not lenient:
        table.refuse(cells.is_null(), column, "needs a value.")
    if isinstance(cells.dtype, pl.Datetime | pl.Date):
        is_aware = bool(getattr(cells.dtype, "time_zone", None))
        if is_aware:
            cells = cells.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        offset = pl.repeat(0 if is_aware else None, len(cells), dtype=pl.Int64, eager=True)
        frame = pl.DataFrame({"shown": cells.cast(_NAIVE), "offset": offset})
    elif cells.dtype.is_numeric():
        frame = _from_numbers(cells.cast(pl.Float64))
    elif cells.dtype in (pl.String, pl.Categorical, pl.Enum):
        frame, order = _from_text(table, column, hints)
    else:
        raise InputError(f"{table.path}: the column {column} holds {cells.dtype}, not time stamps.")
    shown, minutes = frame["shown"], frame["offset"]
    # A range like 13:00-14:00 looks like an offset, but no offset exceeds 14 hours.
    is_valid = shown.dt.year().is_between(1900, LAST_YEAR)
    is_valid &= (minutes.abs() <= 14 * 60).fill_null(True)
    is_bad = ~is_valid.fill_null(False)
    if lenient:
        shown = shown.set(is_bad, None)
    else:
        table.refuse(is_bad, column, "is not a time stamp like 2019-01-31T23:00:00Z.")
    return Stamps(shown, (minutes * 60_000_000).cast(pl.Duration("us")), order)


def to_utc(
    table: Table,
    column: str,
    stamps: Stamps,
    hints: Hints,
    series: pl.DataFrame | None = None,
    is_blank: pl.Series | None = None,
) -> pl.Series:
    """Convert stamps to UTC. A time that clocks skip is refused, or null in a blank row."""
    times = (stamps.shown - stamps.offset).dt.replace_time_zone("UTC").cast(TIME).alias(column)
    if not times.has_nulls():
        record("Clock", "as each time stamp states it")
        return times
    shown = stamps.shown.set(stamps.offset.is_not_null(), None)
    timezone = clock_of(table, column, hints, shown.is_not_null())
    series = pl.DataFrame() if series is None else series
    times = times.fill_null(from_local(shown, timezone, series))
    cause = f"does not exist in {timezone}, where clocks skip that hour."
    remedy = f'Check {hints.key("timezone")}. A clock without summer time is written like "UTC+1".'
    is_skipped = times.is_null() if is_blank is None else times.is_null() & ~is_blank
    table.refuse(is_skipped, column, f"{cause} {remedy}")
    return times


def from_local(shown: pl.Series, timezone: str, series: pl.DataFrame | None = None) -> pl.Series:
    """Convert local times to UTC, with null for those that the clocks skip.

    In the hour that they repeat, the order of the rows that agree in `series` tells the two passes
    apart. Without `series`, rows have no order, and all lie in the first pass.
    """
    record("Clock", timezone)
    local = partial(shown.dt.replace_time_zone, timezone, non_existent="null")
    first, second = (local(ambiguous=it).cast(TIME) for it in ("earliest", "latest"))
    if series is None or not (is_twice := first != second).any():
        return first
    rows = pl.DataFrame({"_time": shown, "_is_twice": is_twice, "_all": 0}).hstack(series)
    later = _second_pass(rows, series.columns or ["_all"])
    return second.zip_with(pl.repeat(False, len(shown), eager=True).scatter(later, True), first)


def on_clock(shown: pl.Series, clock: ZoneInfo) -> pl.Series:
    """Return local times as Unix seconds. A skipped one becomes the moment of the change."""
    later = shown.dt.truncate("1h").dt.offset_by("1h")
    return from_local(shown, clock.key).fill_null(from_local(later, clock.key)).dt.epoch("s")


def look_like_stamps(cells: pl.Series) -> pl.Series:
    """Return whether each text is spelt like a date, with or without a time."""
    return _in_digits(cells).str.contains(_STAMP).fill_null(False)


def clock_of(table: Table, column: str, hints: Hints, is_local: pl.Series) -> str:
    """Return the time zone of stamps without an offset, from the user or from the file."""
    known, key = known_clock(table, column, hints), hints.key("timezone")
    if not known and hints.usual_clock:
        table.note(f"Its times name no clock, and are read as {hints.usual_clock}. See {key}.")
    elif not known:
        remedy = f'Set {key}, for example to "UTC" or "Europe/Berlin".'
        table.refuse(is_local, column, f"does not say which clock it follows. {remedy}")
    return known or hints.usual_clock or "UTC"


def known_clock(table: Table, column: str, hints: Hints) -> str | None:
    """Return the file's time zone or else the user's, since one key may serve several files."""
    named, given = stated_clock(table, column), hints.timezone
    if not named or not given:
        return named or given
    # An export may state the offset of the day on which it was made.
    months = (1, 7) if named.startswith("Etc/") else (1,)
    if _offset(named, 1) in [_offset(given, month) for month in months]:
        return named if named == "UTC" else given
    cause = f'the file\'s times follow {named}, but {hints.key("timezone")} is "{given}".'
    if hints.refuses_other_clock:
        raise InputError(f"{table.path}: {cause} Leave that out.")
    table.note(f"Its own clock is used: {cause}")
    return named


def stated_clock(table: Table, column: str) -> str | None:
    """Return the time zone that a column's heading names, or else a remark above the table."""
    heading = table.headings.get(column, "")
    remarks = re.findall(rf"\b{re.escape(heading or '?')} in ([\w/+-]+)", table.preamble)
    # In `(UTC+01:00) Amsterdam`, the offset is that of winter only.
    lines = re.sub(r"\((?:UTC|GMT)[^)]*\) (?=[A-Z])", "", table.preamble).split("\n")
    about = (phrase for line in lines for phrase in _ABOUT_TIMES.findall(line))
    texts = heading, words(heading), *remarks, *about
    return next(filter(None, map(named_clock, texts)), None)


def named_clock(text: str) -> str | None:
    """Return the time zone that a heading names, as in `MTU (CET/CEST)` or `Date (GMT+2)`."""
    if found := re.search(r"(?i)\beurope/([a-z]+)", text):
        name = f"Europe/{found[1].capitalize()}"
        return name if name in available_timezones() else None
    text = text.lower()
    for names, timezone in _NAMED_CLOCKS.items():
        if found := re.search(rf"(?<![a-z])(?:{names})(?![a-z])\s*([+-]\d\d?)?", text):
            hours = int(found[1] or 0) if timezone == "UTC" else 0
            # The time zone database counts these offsets westwards.
            return f"Etc/GMT{-hours:+d}" if 0 < abs(hours) <= 12 else timezone
    return None


def _from_numbers(numbers: pl.Series) -> pl.DataFrame:
    """Read numbers as a spreadsheet's days, or as seconds to nanoseconds since 1970 in UTC."""
    number = pl.col("number")
    seconds = pl.coalesce(
        pl.when(number.is_between(3e8 * scale, 5e9 * scale)).then(number / scale)
        for scale in (1, 1e3, 1e6, 1e9)
    )
    local = pl.when(number.is_between(30_000, 80_000)).then(
        ((number - _SPREADSHEET_DAYS_TO_1970) * 86_400).round()
    )
    return numbers.to_frame("number").select(
        shown=(pl.coalesce(seconds, local) * 1e6).round().cast(pl.Int64).cast(_NAIVE),
        offset=pl.when(seconds.is_not_null()).then(0).cast(pl.Int64),
    )


def _from_text(table: Table, column: str, hints: Hints) -> tuple[pl.DataFrame, DateOrder]:
    cells = table.frame[column].cast(pl.String).fill_null("")
    # Long tables repeat each stamp for every vehicle or market.
    stamps = cells.unique(maintain_order=True)
    which = cells.cast(pl.Enum(stamps)).to_physical()
    parts = _in_digits(stamps).str.extract_groups(_STAMP).struct.unnest()

    # Dates with dots, or with the year first, have one reading.
    is_ambiguous = ((parts["mark"] != ".") & (parts["a"].str.len_chars() < 4)).fill_null(False)
    day_first = _clock_times(parts, "a", "b")
    month_first = _clock_times(parts, "b", "a") if is_ambiguous.any() else day_first
    order = hints.date_order
    if order is None:
        misses = [times.filter(is_ambiguous).null_count() for times in (day_first, month_first)]
        order = "month_first" if misses[1] < misses[0] else "day_first"
        # Providers write two digits. A file with fewer was saved again, perhaps in another order.
        is_as_delivered = (parts["a"] + parts["b"]).filter(is_ambiguous).str.len_chars().min() == 4
        if misses[0] == misses[1] and hints.usual_order and is_as_delivered:
            order = hints.usual_order
        elif misses[0] == misses[1]:
            remedy = f'Set {hints.key("date_order")} to "day_first" or "month_first".'
            is_open = (is_ambiguous & (day_first != month_first)).gather(which)
            table.refuse(is_open, column, f"may have the day or the month first. {remedy}")
    shown = day_first if order == "day_first" else month_first.zip_with(is_ambiguous, day_first)

    written = pl.col("hours").cast(int) * 60 + pl.col("minutes").cast(int).fill_null(0)
    signed = pl.when(pl.col("sign") == "-").then(-written).otherwise(written)
    named = pl.col("clock").replace_strict(_CLOCK_HOURS, default=None, return_dtype=pl.Int64) * 60
    frame = parts.select(shown=shown, offset=pl.coalesce(signed, named))
    if (is_unclear := _winter_time_in_summer(parts, shown)).any():
        if hints.timezone is None:
            table.refuse(
                is_unclear.gather(which),
                column,
                f"names winter time in summer. Set {hints.key('timezone')}: for example to "
                '"Europe/Berlin" if the clock has summer time, or to "UTC+1" if not.',
            )
        is_winter = parts["clock"].is_in(_WINTER).fill_null(False)
        frame = frame.with_columns(frame["offset"].set(is_winter, None))
    if shown.has_nulls():
        numbers = stamps.str.strip_chars().str.replace(",", ".").cast(pl.Float64, strict=False)
        from_numbers = _from_numbers(numbers)
        frame = frame.select(pl.col(name).fill_null(from_numbers[name]) for name in frame.columns)
    return frame[which], order


def _winter_time_in_summer(parts: pl.DataFrame, shown: pl.Series) -> pl.Series:
    """Flag summer stamps marked CET or the like, unless the file also names summer time."""
    # People write CET all year, so only a file that also has CEST surely means UTC+1 by it.
    is_winter = (parts["clock"].is_in(_WINTER) & parts["sign"].is_null()).fill_null(False)
    if not is_winter.any() or parts["clock"].is_in(["CEST", "MESZ", "EEST", "WEST"]).any():
        return is_winter & False
    berlin = shown.dt.replace_time_zone("Europe/Berlin", ambiguous="latest", non_existent="null")
    return is_winter & (berlin.dt.dst_offset().dt.total_hours() > 0).fill_null(False)


def _in_digits(stamps: pl.Series) -> pl.Series:
    """Respell stamps: `Mon, May 1, 2025` as `1.5.2025`, `20250501T0930` as `2025-05-01 09:30`."""
    text = stamps.str.strip_chars().str.to_uppercase()
    if text.str.contains(_STAMP).all() or not text.str.contains("[0-9]").any():
        return text
    text = text.str.replace_all(r"\s+", " ").str.replace(_WEEKDAY, "")
    # Java puts the year last.
    text = text.str.replace(r"^(\w{3} \d\d?) (\d\d:\S+(?: \S+)?) (\d{4})$", "$1 $3 $2")
    text = text.str.replace(r" KL\.? ", " ")
    # Polars keeps only a few compiled patterns, and compiling those of all months is slow.
    named = set(text.str.extract("|".join(_MONTHS), 0).drop_nulls().unique())
    for number, name in enumerate(_MONTHS, start=1):
        if named.isdisjoint(name.split("|")):
            continue
        month = rf"(?:{name})[A-Z]*\.?"
        text = text.str.replace(rf"^{month} (\d\d?)(?:ST|ND|RD|TH)?,? ", f"${{1}}.{number}.")
        text = text.str.replace(rf"^(\d\d?)\.?[ -]?{month}[ ,-]*", f"${{1}}.{number}.")
    return (
        text.str.replace(_COMPACT, "$1-$2-$3 $4:$5:$6|$7")
        .str.replace(r" ::\|$|:\||\|", "")
        .str.replace(r"\[[A-Z_/]+\]$", "")
    )


def _clock_times(parts: pl.DataFrame, day: str, month: str) -> pl.Series:
    """Read the stamps with day and month in the named groups. An invalid time is null."""
    year_first = pl.col("a").str.len_chars() == 4
    year = pl.when(pl.col("c").str.len_chars() == 2).then("20" + pl.col("c")).otherwise("c")
    date = (
        pl.when(year_first)
        .then(pl.concat_str("a", "b", "c", separator="-"))
        .when(year.str.len_chars() == 4)
        .then(pl.concat_str(year, month, day, separator="-"))
        .str.to_datetime("%Y-%m-%d", strict=False, time_unit="us")
    )
    hour, minute = (pl.col(name).cast(int).fill_null(0) for name in ("hour", "minute"))
    second = pl.col("second").str.replace(",", ".").cast(float).fill_null(0)
    is_valid = (minute < 60) & (hour * 60 + minute <= 24 * 60) & (second < 61)
    hour = (
        pl.when(pl.col("half").is_in(["AM", "PM"]))
        .then(hour % 12 + (pl.col("half") == "PM").cast(int) * 12)
        .otherwise(hour)
    )
    since_midnight = pl.duration(
        hours=hour, minutes=minute, microseconds=(second * 1e6).round().cast(int)
    )
    return parts.select(pl.when(is_valid).then(date + since_midnight)).to_series()


def _as_clock_times(cells: pl.Series) -> pl.Series:
    """Respell times of day such as `9h30`, `0930` or `09-10` with colons."""
    text = cells.cast(pl.String).str.replace(_NO_DAY, "").str.replace(FOUR_DIGITS, "$1:$2")
    text = text.str.replace(r"^(\d\d?)h(\d\d)$", "$1:$2")
    return text.str.replace(r"^(\d\d?)\s*[-–]\s*(\d\d?)$", "$1:00 - $2:00")


def _second_pass(rows: pl.DataFrame, keys: list[str]) -> pl.Series:
    """Return the numbers of the rows that lie in the second pass of a repeated hour."""
    time, rows = pl.col("_time"), rows.with_row_index("_row")
    rises = time.drop_nulls().to_physical().diff().sign().sum() >= 0
    twice = rows.with_columns(_rises=rises.over(keys), _day=time.dt.date()).filter("_is_twice")
    hour, step = [*keys, "_day"], time.diff().dt.total_minutes().fill_null(0)
    # A logger may write a row twice or a little late, which is no change of the clock.
    is_regular = (time.dt.truncate("5m") == time).all() | (2 * time.n_unique() <= pl.len())
    twice = twice.with_columns(
        _jumps=(pl.when("_rises").then(step < -10).otherwise(step > 10)).cum_sum().over(hour),
        _seen=pl.int_range(pl.len()).over(*keys, "_time") * is_regular.over(hour),
    )
    # Without a jump the rows were sorted by their clock time, which keeps equal ones in order.
    has_jump = pl.col("_jumps").max().over(hour) > 0
    is_first = pl.when(has_jump).then("_jumps").otherwise("_seen") % 2 == 0
    is_reversed = ~pl.col("_rises") & (has_jump | (time.n_unique().over(hour) == 1))
    return twice.filter(is_first == is_reversed)["_row"]


def _offset(timezone: str, month: int) -> object:
    return datetime(2020, month, 15, tzinfo=ZoneInfo(timezone)).utcoffset()
