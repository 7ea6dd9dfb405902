"""One strategy that damages a file of any kind, as disks, editors and other programs do."""

import gzip
import io
import json
import re
import zipfile
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from random import Random

import polars as pl
from hypothesis import strategies as st

WORDS = [
    *["", " ", "x", "-", '"', "true", "null", "[]", "{}", "[[1]]", "=1+1", "^.*$", "é٣²", "\0"],
    *["0", "-1", "0.5", "25", "1,5", "99999", "-99999", "2147483648", "1e12", "1e19", "1e-320"],
    *["1e308", "-1e308", "1e999", "nan", "inf", "-inf", "9" * 30, "9" * 5000, "x" * 140_000],
    *["0001-01-01", "9999-12-31", "2019-02-30", "2019-06-03", "24:00", "99:99", "[" * 2000],
    *["1900-01-01T00:00:00Z", "2099-12-31T23:45:00Z", "1970-01-01 00:00", "2019-03-31 02:30"],
    *["0001-01-01T00:00:00+14:00", "9999-12-31T23:59:59-14:00", "2019-10-27 02:30"],
]
YEARS = ["0000", "0001", "1900", "1969", "1989", "2099", "2100", "9999"]
VALUES = [
    *[None, True, "", "x", "../..", [], {}, [None], {"x": 1}, [[1]], "0001-01-01", "9999-12-31"],
    *[0, -1, 1, 0.5, 10**9, 2**63, 10**400, 1e308, -1e308, float("nan"), float("inf")],
]
CELLS = [
    *[None, True, "", "x", b"\xff", [1], {"x": 1}, 0, -1, 2**62, 1e308, -1e308, float("nan")],
    *[float("inf"), Decimal("1.5"), time(1), timedelta(1), date.min, date.max],
    *[datetime.fromisoformat(f"{year}-01-01T00:00Z") for year in ("0001", "1900", "2099", "9999")],
]
TYPES = [pl.String, pl.Int8, pl.UInt64, pl.Float32, pl.Boolean, pl.Date, pl.Datetime("ns")]
_CELL = r'[^,;\t\n"<>=\[\]{}]+'
_WORD = r"[\w.]+"


def damaged(sample):
    """The bytes of `sample`, with one fault or a few."""

    def damage(seed):
        dice, data = Random(b"%d" % seed + sample), sample
        for _ in range(dice.choice([1, 1, 1, 2, 3])):
            data = _damage(dice, data)
        return data

    # Hypothesis's own choices lean to the first place and word, and so find less in few examples.
    return st.integers().map(damage)


def _place(dice, count):
    return dice.randrange(max(count, 1))


def _damage(dice, data):
    if _place(dice, 5) == 4:
        return _in_bytes(dice, data)
    try:
        content = _opened(data)
    except (ValueError, RecursionError):
        return _in_bytes(dice, data)
    if isinstance(content, pl.DataFrame):
        _in_table(dice, content).write_parquet(buffer := io.BytesIO())
        return buffer.getvalue()
    if isinstance(content, bytes):
        return gzip.compress(_damage(dice, content), mtime=0)
    if isinstance(content, tuple):
        parts = dict(content)
        name = dice.choice([it for it in parts if "sheet1" in it] * 9 + list(parts))
        return zipped(parts | {name: _damage(dice, parts[name])})
    if isinstance(content, str) or _place(dice, 2):
        return _in_text(dice, data.decode()).encode()
    return json.dumps(_in_json(dice, content)).encode()


class Packed(bytes):
    """Sound bytes of a binary format. Once a byte is damaged they are plain, and not opened."""


def _opened(data):
    if isinstance(data, Packed):
        if data.startswith(b"PAR1"):
            return pl.read_parquet(io.BytesIO(data))
        if data.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            return tuple((name, archive.read(name)) for name in archive.namelist())
        return gzip.decompress(data)
    text = data.decode()
    try:
        document = json.loads(text)
    except ValueError:
        return text
    return document if isinstance(document, dict) else text


def zipped(parts):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in parts.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return Packed(buffer.getvalue())


def _in_bytes(dice, data):
    at, how = _place(dice, len(data)), _place(dice, 6)
    if how == 0:
        return data[:at]
    if how == 1:
        return data[:at] + data[at + 1 + _place(dice, 200) :]
    if how == 2:
        return dice.choice([b"", b"\n", data[:4], data + data, data[:at].ljust(len(data), b"\0")])
    flipped = bytes(byte ^ 1 << _place(dice, 8) for byte in data[at : at + 1])
    return data[:at] + flipped + data[at + 1 :]


def _in_text(dice, text):
    lines, how = text.split("\n"), _place(dice, 10)
    at, word = _place(dice, len(lines)), dice.choice(WORDS)
    if how < 4:
        spans = [it.span() for it in re.finditer(_CELL if how else _WORD, text)] or [(0, 0)]
        first, stop = dice.choice(spans)
        return text[:first] + word + text[stop:]
    if how == 4:
        years = [it.span() for it in re.finditer(r"20[12]\d", text)] or [(0, 0)]
        (first, stop), year = dice.choice(years), dice.choice(YEARS)
        one, every = text[:first] + year + text[stop:], re.sub(r"20[12]\d", year, text)
        return dice.choice([one, every])
    if how < 7:  # a whole column, with or without its heading
        mark = max(",;", key=text.count)
        rows, column = [line.split(mark) for line in lines], _place(dice, lines[at].count(mark) + 1)
        for row in rows[dice.choice([1, 1, 1, 0]) :]:
            row[column : column + 1] = [word[:40]] * (how == 5 and bool(row[0]))
        return "\n".join(mark.join(row) for row in rows)
    before, line, after = lines[:at], lines[at], lines[at + 1 :]
    changes = [
        [*before, line, line, *after],
        [*before, *after],
        [*before, *after, line],
        lines[: at % 4 + 1],
        [lines[0], *reversed(lines[1:])],
        [*lines, *lines[1:]],
    ]
    return "\n".join(dice.choice(changes))


def _in_json(dice, node):
    if not (node and isinstance(node, dict | list)) or _place(dice, 6) == 5:
        return dice.choice(VALUES)
    node = node.copy()
    key = dice.choice(list(node) if isinstance(node, dict) else range(len(node)))
    if _place(dice, 8) == 7:
        del node[key]
    else:
        node[key] = _in_json(dice, node[key])
    return node


def _in_table(dice, table):
    name, row, how = dice.choice(table.columns), _place(dice, table.height), _place(dice, 6)
    others, column = table.drop(name), table[name]
    if how == 0:
        without = pl.concat([table[:row], table[row + 1 :]])
        rows = [table.clear(), table[:1], without, pl.concat([table, table[row : row + 1]])]
        return dice.choice([*rows, table.reverse(), others])
    cells = pl.Series(name, [dice.choice(CELLS)] * table.height)
    try:
        if how == 1:
            cells = column.cast(dice.choice(TYPES), strict=False)
        elif how > 2:
            cells = cells.cast(column.dtype, strict=False)
            if how > 3:
                cells = pl.concat([column[:row], cells[:1], column[row + 1 :]])
    except pl.exceptions.PolarsError:
        cells = column.clear(table.height)
    return table.with_columns(cells)
