"""What a run says about its forecast."""

from collections.abc import Mapping, Sequence

from marketsim.keys.forecast import ForecastKeys
from marketsim.keys.scenario import Scenario
from price_data.forecasts.published import Published
from price_data.forecasts.recorded import Coverage, RecordedForecast


def unused_key_notes(scenario: Scenario) -> list[str]:
    """They are not refused, so that one scenario can be swept over the kinds."""
    notes, kind = [], scenario.forecast.kind
    if unused := scenario.forecast.unused():
        notes.append(f'Since forecast.kind is "{kind}", {_has_no_effect("forecast", unused)}.')
    if unused := scenario.imbalance.unused():
        notes.append(f"Without imbalance.file, {_has_no_effect('imbalance', unused)}.")
    return notes


def accuracy_note(keys: ForecastKeys, origin: str, forecast: RecordedForecast) -> str:
    what = {
        "naive": "a naive forecast from published prices",
        "noisy": "a modelled forecast (the real price plus random error)",
    }.get(keys.kind, f"the forecast of {origin}")
    errors = _listed([f"{eur:.2f} €/MWh in {it}" for it, eur in forecast.errors_eur_mwh.items()])
    return f"Orders are decided on {what}, whose mean absolute error is {errors}."


def coverage_notes(origin: str, forecast: RecordedForecast) -> list[str]:
    parts: Mapping[str, Coverage] = {
        **{f"the periods traded in {name}": it for name, it in forecast.traded.items()},
        "the periods that plans only look ahead to": forecast.beyond,
    }
    lacking = [f"{_share(it)} of {name}" for name, it in parts.items() if it.missing]
    if not lacking:
        return []
    return [f"{origin} has no forecast for {_listed(lacking)}. The naive forecast stands in there."]


def history_notes(published: Published, flat_eur_mwh: float) -> list[str]:
    first = published.calendar.lineups[0][0].series
    days = max(map(published.days_before_start, (first, *published.auctions_before(first))))
    if days >= 7:
        return []
    if days:
        return [
            f"Prices reach back only {days} day{'s' * (days > 1)} before start, so the first naive "
            "forecasts rest on less than a week."
        ]
    return [
        "There are no prices before start, so the first naive forecasts rest on few days. Until "
        f"any price is published, they are a flat {flat_eur_mwh:g} €/MWh."
    ]


def _has_no_effect(table: str, names: Sequence[str]) -> str:
    verb = "has" if len(names) == 1 else "have"
    return f"{_listed([f'{table}.{name}' for name in names])} {verb} no effect"


def _share(coverage: Coverage) -> str:
    if coverage.missing == coverage.asked:
        return "any"
    return f"{min(100 * coverage.missing / coverage.asked, 99):.2g} %"


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
