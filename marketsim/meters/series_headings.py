"""Find the headings of a load, solar, heat or temperature file, and its column of values."""

import re
from contextlib import suppress
from typing import Literal

from marketsim.meters.meter_columns import PATTERNS, unit_in
from marketsim.mobility.headings import match
from marketsim.mobility.options import Options
from price_data.errors import InputError, suggest
from price_data.sheet import best_row
from price_data.table_batches import TableFile

Kind = Literal["load", "solar", "heat", "temperature"]

TIMES = {name: PATTERNS[name] for name in ("time", "end", "date")}
TIMES["time"] = (*TIMES["time"], r"(utc|local|cetcest)?(time|date)\w*|ts|statisticstart")
_WORDS: dict[Kind, str] = {
    "load": r"load|consum|verbrauch|bezug|^last|household|haushalt|usage|import|1\.[89]\.0",
    "solar": r"pv|solar|generat|produc|yield|erzeug|ertrag|produkt",
    "heat": r"heat(?!.?pump)|w(ä|ae)rme(?!pumpe)|thermal",
    "temperature": r"temp|^t2m|°c|degc|celsius",
}
_NO_VALUES = r"time|date|zeit|datum|status|qualit|flag|unit|einheit|^(id|index|entity.?id|)$"
_PVGIS_SIZE = r"(?i)nominal power of the pv system.*\(kwp\)[:,\s]*(\S*)"
_NINJA_SIZE = r'params.*capacity"*:[,\s"]*([^\s,"}]*)'
_IRRADIANCE = r"(?i)^g[bdr]?\(i\)|irradiance"
_LEAST_KWP, _MOST_KWP = 0.001, 1_000_000
_PER_KWP = r"(?i)[ _]?(/|per|pro)[ _]?kwp"


def find_headings(rows: list[list[str]], options: Options) -> tuple[int, int]:
    def score(row: list[str]) -> int:
        if not any(row):
            return -1
        if "".join(row).startswith("#"):
            return 0
        count = len(match(row, PATTERNS | TIMES, options.columns)) + any(map(unit_of_heading, row))
        # A title may name a date or a unit too, but it stands alone or beside a number.
        is_wordy = sum(map(bool, row)) > 1 and not any(cell[:1].isdigit() for cell in row)
        return count + 2 * bool(is_wordy and match(row, TIMES, options.columns))

    return best_row([score(row) for row in rows])


def is_pvgis(file: TableFile) -> bool:
    return {"time", "H_sun", "T2m"} <= set(file.headings)


def stated_kwp(file: TableFile, heading: str) -> float | None:
    """The size of the array whose power this column holds, if a row above the table gives it."""
    titles = "\n".join(",".join(row).strip(",") for row in file.titles)
    found = re.search(_PVGIS_SIZE, titles) or re.search(_NINJA_SIZE, titles)
    if not found or re.search(_IRRADIANCE, heading) or re.search(_PER_KWP, heading):
        return None
    with suppress(ValueError):
        if _LEAST_KWP <= (kwp := float(found[1].replace(",", "."))) <= _MOST_KWP:
            return kwp
    raise InputError(
        f'{file.path}: above the table, the size of the array is "{found[1][:40]}", but it must be '
        f"from {_LEAST_KWP:g} to {_MOST_KWP:,} kWp. Correct it there."
    )


def main_column(file: TableFile, kind: Kind, taken: list[int], options: Options) -> int:
    if kind == "solar" and is_pvgis(file) and "P" in file.headings:
        return file.headings.index("P")
    if kind == "solar" and "electricity" in file.headings and stated_kwp(file, "electricity"):
        return file.headings.index("electricity")
    texts = {at: text.lower() for at, text in enumerate(file.headings) if at not in taken}
    texts = {
        at: text for at, text in texts.items() if unit_of_heading(text) or not _holds_no_value(text)
    }
    foreign = "|".join(words for other, words in _WORDS.items() if other != kind)
    plain = [at for at, text in texts.items() if not re.search(foreign, text)]
    own = [at for at, text in texts.items() if re.search(_WORDS[kind], text)]
    with_unit = [at for at in plain if unit_of_heading(texts[at]) and kind != "temperature"]
    # Of one meter's power and energy, either will do.
    bare = [at for at in with_unit if match([texts[at]], PATTERNS, {})] if len(own) < 2 else []
    choices = own, [at for at in own if at in plain], [*texts], with_unit * (not own)
    for found in (*choices, bare[:1] * _are_one_meter(texts, bare)):
        if len(found) == 1:
            return found[0]
    name = "temperature" if kind == "temperature" else "power"
    others = ", or with energy or reading" * (name == "power")
    raise InputError(
        f"{file.path}: no single column holds the {kind} values. The headings are: "
        f"{', '.join(file.headings)[:400]}. Name one, as in "
        f"{options.column_example(name)}{others}."
    )


def _are_one_meter(texts: dict[int, str], columns: list[int]) -> bool:
    kinds = {name for at in columns for name in match([texts[at]], PATTERNS, {})}
    return len(kinds) == len(columns)


def _holds_no_value(heading: str) -> bool:
    return bool(re.search(_NO_VALUES, heading))


def position_of(file: TableFile, heading: str) -> int:
    found = match(file.headings, {"it": ()}, {"it": heading})
    if not found:
        hint = suggest(heading, filter(None, file.headings))
        raise InputError(f'{file.path}: there is no column "{heading}" to add or subtract. {hint}')
    return found["it"]


def unit_of_heading(heading: str) -> str:
    return unit_in(re.sub(_PER_KWP, "", heading))
