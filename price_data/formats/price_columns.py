"""Which columns of a table hold prices, and of which zone and market."""

from collections import defaultdict
from dataclasses import dataclass, replace

from price_data.errors import InputError, suggest
from price_data.formats import vocabulary
from price_data.formats.export import PriceHints
from price_data.formats.units import Unit, unit_in
from price_data.formats.vocabulary import words
from price_data.sheet import Sheet, split_heading

_PLAIN_VALUES = ("", "0", "value", "values", "wert")


@dataclass(frozen=True)
class PriceColumn:
    position: int
    heading: str
    zone: str | None
    market: str | None
    unit: Unit


def find_price_columns(
    sheet: Sheet, roles: dict[str, int], taken: set[int], hints: PriceHints, is_plain_table: bool
) -> tuple[list[PriceColumn], list[str]]:
    """The columns to read, and the headings of others that may hold prices."""
    free = [_describe(sheet, at, roles, hints) for at in range(len(sheet.headings))]
    free = [column for column in free if column.position not in taken]
    if hints.columns:
        named = [_named(sheet, free, name.removeprefix("price=")) for name in hints.columns]
        if len(named) > 1:
            named = [_as_own_market(each, roles) for each in named]
        return _distinct(sheet, named, hints), []

    filled = [each for each in free if sheet.column(each.position).null_count() < len(sheet.frame)]
    prices = [each for each in free if _may_be_price(sheet, each)]
    prices = [each for each in prices if each in filled] or prices
    wanted = [each for each in prices if not _is_another_quantity(sheet, each)]
    chosen = (
        [each for each in wanted if "market" in roles and _is_plain(each)]
        or _with_zones(sheet, wanted, hints)
        or [each for each in wanted if each.market or _is_plain(each)]
        or wanted
        or [each for each in filled[-1:] if words(each.heading) in _PLAIN_VALUES and each.heading]
        or [each for each in filled if not each.heading]
    )
    if not chosen:
        raise InputError(
            f"{sheet.path}: there is no column price, nor one named after a zone or market. Set "
            f"{hints.key('columns')} to one of: {', '.join(each.heading for each in free)[:300]}."
        )
    chosen = _distinct(sheet, chosen, hints)
    read = {each.position for each in chosen}
    unknown = [each for each in filled if each not in prices] if is_plain_table else []
    others = [each for each in [*wanted, *unknown] if each.position not in read]
    return chosen, [each.heading for each in others if each.heading]


def _with_zones(sheet: Sheet, columns: list[PriceColumn], hints: PriceHints) -> list[PriceColumn]:
    """The columns that name a zone. If that is always the same, a market's column has it too."""
    zoned = [each for each in columns if each.zone]
    zones = {each.zone for each in zoned}
    if len(zones) != 1:
        return zoned
    priced = [it for it in columns if not (it.zone or it.market) and _names_price(sheet, it)]
    if priced and not any(_names_price(sheet, each) or each.market for each in zoned):
        raise _rivals(sheet, zoned[0], priced[0], hints)
    return [replace(it, zone=zoned[0].zone) for it in columns if it.zone or it.market]


def _as_own_market(column: PriceColumn, roles: dict[str, int]) -> PriceColumn:
    """Among several columns, one that names neither zone nor market is a series of that name."""
    if column.zone or column.market or "market" in roles:
        return column
    return replace(column, market=split_heading(column.heading)[0])


def _describe(sheet: Sheet, at: int, roles: dict[str, int], hints: PriceHints) -> PriceColumn:
    heading, below = sheet.headings[at], sheet.unit(at)
    row_above = sheet.titles[-1] if sheet.titles else ()
    above = row_above[at] if len(row_above) == len(sheet.headings) and at else ""
    zone = next(filter(None, map(vocabulary.zone_in, (heading, below, above))), None)
    if hints.zone and vocabulary.zone_code(split_heading(heading)[0]) == hints.zone:
        zone = hints.zone
    market = vocabulary.market_in(heading) or vocabulary.market_in(below)
    if hints.market == vocabulary.IMBALANCE and vocabulary.names_imbalance(heading):
        market = hints.market
    return PriceColumn(
        at,
        heading,
        None if "zone" in roles else zone,
        None if "market" in roles else market,
        unit_in(heading).over(unit_in(below)),
    )


def _may_be_price(sheet: Sheet, column: PriceColumn) -> bool:
    return bool(column.zone or column.market or _names_price(sheet, column))


def _names_price(sheet: Sheet, column: PriceColumn) -> bool:
    return any(map(vocabulary.names_a_price, (column.heading, sheet.unit(column.position))))


def _is_another_quantity(sheet: Sheet, column: PriceColumn) -> bool:
    # The row of units may list several, as in `Price (EUR/MWh, EUR/tCO2)`.
    below = sheet.unit(column.position)
    is_power = not unit_in(below).currency and vocabulary.is_another_quantity(f"({below})")
    return is_power or vocabulary.is_another_quantity(column.heading)


def _is_plain(column: PriceColumn) -> bool:
    return split_heading(column.heading)[0] == "price"


def _named(sheet: Sheet, columns: list[PriceColumn], name: str) -> PriceColumn:
    for column in columns:
        if words(name) in (words(column.heading), words(split_heading(column.heading)[0])):
            return column
    hint = suggest(name, (column.heading for column in columns))[:300]
    raise InputError(f'{sheet.path}: there is no column "{name}" with prices. {hint}')


def _distinct(sheet: Sheet, columns: list[PriceColumn], hints: PriceHints) -> list[PriceColumn]:
    """One column for each series. Of the same prices in two currencies, those in euros."""
    by_series = defaultdict(list)
    for column in columns:
        by_series[column.zone, column.market].append(column)
    chosen = []
    for (zone, _), rivals in by_series.items():
        in_euros = [each for each in rivals if each.unit.currency == "EUR"]
        if len(in_euros) == 1 and all(each.unit.currency for each in rivals):
            rivals = in_euros
        if len(rivals) > 1 and zone in (None, hints.zone or zone):
            raise _rivals(sheet, rivals[0], rivals[1], hints)
        chosen.append(rivals[0])
    return chosen


def _rivals(sheet: Sheet, one: PriceColumn, other: PriceColumn, hints: PriceHints) -> InputError:
    if words(one.heading) == words(other.heading) != "":
        return InputError(
            f"{sheet.path}: two columns are called {words(one.heading)}. Keep one of them."
        )
    return InputError(
        f'{sheet.path}: the columns "{one.heading}" and "{other.heading}" may both hold the '
        f"prices. Set {hints.key('columns')} to one of them."
    )
