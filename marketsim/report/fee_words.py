"""A fee regime in words."""

from collections.abc import Sequence

from marketsim.scenario.fees import UNSPECIFIED, ComponentKeys, FeesKeys, RateKeys
from price_data.tariffs.presets import lacks_preset

_FLOWS = {"import": "imported", "export": "exported", "trade": "traded"}
_REFUNDS = {
    "export": "Its lowest rate is refunded on energy fed back.",
    "export_and_losses": "Its lowest rate is refunded on energy fed back and its losses.",
}


def regime_rows(fees: FeesKeys) -> list[tuple[str, str]]:
    """Headings and sentences for a table of assumptions."""
    rows = []
    if fees.preset:
        lacks = ": there is none for this country, so its fees are missing"
        rows.append(("Fee preset", fees.preset + lacks * lacks_preset(fees.preset)))
    flat = f"{fees.purchase_eur_mwh:g} €/MWh imported, {fees.trading_eur_mwh:g} €/MWh traded"
    if fees.purchase_eur_mwh or fees.trading_eur_mwh or not fees.components:
        rows.append(("Fees", flat))
    rows += [(f"Fee {each.name}", _component(each, fees)) for each in fees.components]
    if fees.vat:
        rule = "of each quarter hour's import at the last market's price plus fees, never below 0"
        rows.append(("VAT", f"{100 * fees.vat:g}\u00a0% {rule}. It is not refunded."))
    if share := fees.aggregator_share:
        rule = "of each car's revenue, where that is positive. Revenue and gain are net of it."
        rows.append(("Aggregator", f"{100 * share:g}\u00a0% {rule}"))
    return rows


def _component(component: ComponentKeys, fees: FeesKeys) -> str:
    if component.eur_per_year is not None:
        amount = f"{component.eur_per_year:g} € per car and year"
    else:
        amount = f"{component.eur_mwh or 0:g} €/MWh {_FLOWS[component.on]}"
    rates = [" ".join([amount, *_limits(component)])]
    rates += [" ".join([f"{each.eur_mwh:g}", *_limits(each)]) for each in component.rates]
    said = ["; ".join(rates) + "."]
    if component.strategies:
        said.append(f"Only for {', '.join(component.strategies)}.")
    if fees.vat and not component.bears_vat:
        said.append("It bears no VAT.")
    if component.refund in _REFUNDS:
        said.append(_REFUNDS[component.refund])
    if component.recipient != UNSPECIFIED:
        said.append(f"Goes to: {component.recipient}.")
    return " ".join(said)


def _limits(rate: RateKeys) -> list[str]:
    limits: list[tuple[str, Sequence[object]]] = [
        ("at", rate.hours),
        ("on", rate.weekdays),
        ("in", rate.season),
        ("from", [rate.start] if rate.start else []),
        ("until", [rate.end] if rate.end else []),
        ("at", [f"{place} chargers" for place in rate.places]),
        ("for pool", rate.pools),
    ]
    return [f"{word} {', '.join(map(str, values))}" for word, values in limits if values]
