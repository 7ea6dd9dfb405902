"""Find the headings of a price table, whatever they say: they stand above the first prices."""

import re

from price_data.formats import vocabulary
from price_data.formats.vocabulary import TIME_WORDS, words

_DATE = re.compile(
    r"(?:[^\W\d]+\.?,? )?(?:\d{1,4}[-./]\d\d?[-./]\d{2,4}|\d\d?\.?[ -][^\W\d]{3,}\.?[ ,-]+\d\d"
    r"|[^\W\d]{3,}\.? \d\d?\w*,? \d{4}|(?:19|20)\d{6}|[1-4]\d{9})[^;\t|]*|[3-7]\d{4}(?:[.,]\d+)?"
)
_NUMBER = re.compile(r"[-+−]?[\d.,' ]*\d(?:e[-+]?\d+)? ?€?", re.IGNORECASE)
_ABOVE_PRICES = 10
"""More than any headings score."""


def find_price_headings(rows: list[list[str]]) -> tuple[int, int]:
    filled = [at for at, row in enumerate(rows) if any(row)]
    # A title may have a date and a number too, but the row after it has no date.
    first_prices = next(
        (
            at
            for at, after in zip(filled, [*filled[1:], filled[-1]] if filled else [], strict=True)
            if _has_date(rows[at]) and _has_number(rows[at]) and _has_date(rows[after])
        ),
        None,
    )
    candidates = [
        (_score(rows[at]), at)
        for at in filled
        if (first_prices is None or at < first_prices)
        and len(rows[at]) > 1
        and not _has_date(rows[at])
    ]
    if first_prices is None:
        score, line = max(candidates, key=lambda each: each[0], default=(0, min(filled, default=0)))
        return score, line
    # Cut at the wrong mark, a row can still show a date, but the headings do not come apart.
    width = len(rows[first_prices])
    wide_enough = [each for each in candidates if 2 * sum(map(bool, rows[each[1]])) >= width]
    known = [each for each in candidates if each[0] > 0]
    if found := max(known or wide_enough, default=None):
        return _ABOVE_PRICES + found[0], found[1]
    return _ABOVE_PRICES, next(at for at in filled if len(rows[at]) > 1 and _has_date(rows[at])) - 1


def _score(row: list[str]) -> int:
    cells = [cell for cell in row[:400] if 0 < len(cell) < 200]
    times = [cell for cell in cells if TIME_WORDS.search(words(cell).replace("day ahead", ""))]
    others = [cell for cell in cells if cell not in times]
    has_series = any(
        vocabulary.zone_in(cell) or vocabulary.market_in(cell) or vocabulary.role_of(cell)
        for cell in others
    )
    has_price = any(map(vocabulary.names_a_price, cells))
    is_several = len(cells) > 1
    return 4 * (bool(times) and is_several) + 2 * has_series + has_price


def _has_date(row: list[str]) -> bool:
    return any(_DATE.fullmatch(cell[:100]) for cell in row)


def _has_number(row: list[str]) -> bool:
    """Beside its date."""
    cells = [cell[:100] for cell in row]
    return sum(bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell)) for cell in cells) > 1
