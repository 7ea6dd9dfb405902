"""The zone and market of each row of a long table, and ENTSO-E's sequences."""

import polars as pl

from price_data.formats.vocabulary import market_code, zone_code
from price_data.sheet import Sheet
from price_data.zones import find_country


def row_series(sheet: Sheet, roles: dict[str, int]) -> pl.DataFrame:
    """`zone` and `market`, each null if no column gives it, and `sequence` as a number."""
    table = sheet.pick(roles)
    columns = {
        name: pl.repeat(None, len(table), dtype=pl.String, eager=True)
        for name in ("zone", "market", "sequence")
    }
    if "zone" in table:
        names = table.names("zone")
        assert isinstance(names.dtype, pl.Enum)
        codes = _zone_codes(list(names.dtype.categories))
        columns["zone"] = pl.Series(list(codes.values())).gather(names.to_physical())
    if "market" in table:
        columns["market"] = table.names("market", market_code).cast(pl.String)
    if "sequence" in table:
        columns["sequence"] = table.frame["sequence"].cast(pl.String).str.extract(r"([0-9]{1,3})")
    series = pl.DataFrame(columns).with_columns(pl.col("sequence").cast(pl.Int64))
    if "sequence" not in table:
        return series
    # Under intraday, sequences 1 to 3 are the three auctions.
    is_auction = (pl.col("market") == "intraday") & pl.col("sequence").is_between(1, 3)
    return series.with_columns(
        market=pl.when(is_auction).then(pl.format("ida{}", "sequence")).otherwise("market"),
        sequence=pl.when(is_auction).then(None).otherwise("sequence"),
    )


def _zone_codes(names: list[str]) -> dict[str, str]:
    """Where a file lists two countries of one zone, the smaller keeps its own code."""
    codes = {name: zone_code(name) for name in names}
    for name, code in codes.items():
        country = find_country(name)
        if country and not code.startswith(country) and list(codes.values()).count(code) > 1:
            codes[name] = country
    return codes
