"""Units and currencies of prices, and the way to €/MWh."""

import re
from dataclasses import dataclass, replace

from price_data.errors import InputError
from price_data.formats.export import Export, PriceHints
from price_data.table import LONGEST_WORDS

_ROUGH_RATES = {
    **{"BAM": 2, "BGN": 2, "CHF": 1, "CZK": 25, "DKK": 7.5, "GBP": 0.85, "HRK": 7.5, "HUF": 350},
    **{"NOK": 10, "PLN": 4.3, "RON": 4.8, "RSD": 117, "SEK": 10, "TRY": 30, "UAH": 35, "USD": 1.1},
}
"""Per euro. These only serve to know the codes, and to catch a rate given the wrong way round."""
_CROWNS = "KR"
_CROWNS_BY_COUNTRY = {"DK": "DKK", "NO": "NOK", "SE": "SEK"}
_MONEY = {
    **{code.lower(): (code, 1.0) for code in ("EUR", *_ROUGH_RATES)},
    **dict.fromkeys(["€", "euro", "euros"], ("EUR", 1.0)),
    **dict.fromkeys(["ct", "cts", "cent", "cents", "eurocent", "snt"], ("EUR", 0.01)),
    **dict.fromkeys(["kr", "kroner", "kronor"], (_CROWNS, 1.0)),
    **dict.fromkeys(["öre", "øre", "ore"], (_CROWNS, 0.01)),
    **{"ft": ("HUF", 1.0), "kč": ("CZK", 1.0), "лв": ("BGN", 1.0), "tl": ("TRY", 1.0)},
    **dict.fromkeys(["pence", "gbx"], ("GBP", 0.01)),
    **{"£": ("GBP", 1.0), "$": ("USD", 1.0), "zł": ("PLN", 1.0), "lei": ("RON", 1.0)},
}
_NO_MONEY = ("currency", "price", "preis")
_SHORT = {"c": "ct", "p": "pence"}


@dataclass(frozen=True)
class Unit:
    currency: str | None = None
    of_currency: float = 1.0
    """0.01 for cents."""
    per_mwh: float | None = None
    """1,000 for a price per kWh."""

    def __bool__(self) -> bool:
        return self.currency is not None or self.per_mwh is not None

    def __str__(self) -> str:
        money = (self.currency or "money") + " cent" * (self.of_currency < 1)
        return f"{money}/{'kWh' if self.factor_energy > 1 else 'MWh'}"

    @property
    def factor_energy(self) -> float:
        """Prices in cents are per kWh, and others per MWh, unless the unit says otherwise."""
        return self.per_mwh or (1000 if self.of_currency < 1 else 1)

    def over(self, other: "Unit") -> "Unit":
        """This unit, completed by another."""
        is_same = self.currency in (None, other.currency) and self.of_currency == 1
        of_currency = other.of_currency if is_same else self.of_currency
        return Unit(self.currency or other.currency, of_currency, self.per_mwh or other.per_mwh)


def unit_in(text: str) -> Unit:
    """What a heading or cell such as `Price [ct/kWh]` or `SpotPriceDKK` says."""
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", text[:LONGEST_WORDS]).lower()
    energy = re.search(r"([^\s/(\[_]*)[\s_]*(?:/|per|pro)?[\s_]*([mk])whe?(?![a-z])", text)
    per_mwh = {"m": 1.0, "k": 1000.0}[energy[2]] if energy else None
    words = re.findall(r"[€£$]|[^\W\d_]+", re.sub(r"(?:per|pro)?[mk]whe?", " ", text))
    before = energy[1] if energy else ""
    if before.strip("€") in _SHORT:
        words.append(_SHORT[before.strip("€")])
    if found := [_MONEY[word] for word in words if word in _MONEY]:
        return Unit(found[0][0], min(share for _, share in found), per_mwh)
    if energy and re.fullmatch(r"[^\W\d_]+", before) and "/" in energy[0]:
        return Unit(None if before in _NO_MONEY else before.upper(), 1.0, per_mwh)
    return Unit(per_mwh=per_mwh)


def currency_of(cell: str) -> Unit:
    """A cell of a column of currencies, whether or not its code is known."""
    known = unit_in(cell)
    return known if known.currency or not cell.isalpha() else Unit(cell.upper())


def to_eur_mwh(said: Unit, zone: str, export: Export, hints: PriceHints) -> tuple[float, str]:
    """The factor for prices whose file says this about their unit, and a note on it."""
    path, key = export.sheet.path, hints.key("unit")
    unit = said.over(unit_in(export.unit or ""))
    if hints.unit is not None:
        given = unit_in(hints.unit)
        if given.currency is None or given.per_mwh is None:
            raise InputError(f'{key} "{hints.unit}" is not a unit like "GBP/MWh" or "ct/kWh".')
        if str(said.over(given)) != str(given):
            raise InputError(
                f'{path}: the file gives prices in {said}, but {key} is "{hints.unit}". '
                "Leave that out."
            )
        unit = given
    elif said.currency is None and zone in export.unsure_unit:
        raise InputError(
            f"{path}: the file does not give the unit of the prices for {zone}. "
            f"{export.unsure_unit[zone]} Set {key} to it, or pick another zone."
        )
    elif unit.currency is None and unit.per_mwh == 1000:
        raise InputError(
            f'{path}: prices are per kWh, but in which money? Set {key} to "ct/kWh" or "EUR/kWh".'
        )
    factor = unit.of_currency * unit.factor_energy
    if unit.currency is None:
        return factor, "It names no currency, so prices are taken as EUR/MWh."
    if unit.currency == "EUR":
        return factor, "" if factor == 1 else f"Prices are converted from {unit}."
    if unit.currency == _CROWNS:
        unit = replace(unit, currency=_CROWNS_BY_COUNTRY.get(zone[:2], _CROWNS))
    assert unit.currency
    rate = _rate(unit.currency, zone, export, hints)
    return factor / rate, f"Prices are converted from {unit}, at {rate:g} per euro."


def _rate(currency: str, zone: str, export: Export, hints: PriceHints) -> float:
    rate, setting = hints.rates.get(currency), hints.rate_setting(currency)
    if rate is None:
        raise InputError(
            f"{export.sheet.path}: the prices for {zone} are in {currency}. "
            f"Set {setting}, in {currency} per euro.{export.rate_remark}"
        )
    if (_ROUGH_RATES.get(currency, 0) >= 2 and rate < 1) or (currency == "GBP" and rate > 1):
        raise InputError(
            f"{export.sheet.path}: {rate:g} seems to be euros per {currency}. "
            f"Set {setting} in {currency} per euro, which would be {1 / rate:.6g}."
        )
    return rate
