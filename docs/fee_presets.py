"""Rewrite the list of presets in fees.md from their data: `make docs`."""

from pathlib import Path

from price_data.calendar.zones import country_name
from price_data.tariffs.presets import Preset, presets

PAGE = Path(__file__).with_name("fees.md")
_MARK = "<!-- What follows is written by `make docs`. -->\n"


def _rates(preset: Preset) -> str:
    def rate(keys: dict[str, object]) -> str:
        return " ".join(str(keys[key]) for key in ("eur_mwh", "hours") if key in keys)

    parts = [
        f"`{each['name']}` {' / '.join(map(rate, [each, *each.get('rates', [])]))}"
        + " (refunded)" * ("refund" in each)
        for each in preset.components
    ]
    return ", ".join(parts + [f"VAT {100 * preset.vat:g} %"] * bool(preset.vat)) or "none"


def updated_page() -> str:
    lines = ["", "| Preset | Regime | €/MWh | Source | Leaves out |", "|---|---|---|---|---|"]
    lines += [
        f"| `{it.name}` | {it.title} | {_rates(it)} | {it.source} | {it.leaves_out} |"
        for it in presets().values()
        if not it.family
    ]
    family = [each for each in presets().values() if each.family]
    years = sorted({each.year for each in family})
    lines += ["", "The `household` presets: `grid` + `taxes` in €/MWh, and VAT.", ""]
    lines += [f"| Country | {' | '.join(map(str, years))} |", "|---" * (len(years) + 1) + "|"]
    for country in sorted({each.country for each in family}, key=country_name):
        cells = {
            it.year: " + ".join(f"{each['eur_mwh']:g}" for each in it.components).replace(
                "+ -", "− "
            )
            + f", {100 * it.vat:g} %"
            for it in family
            if it.country == country
        }
        row = " | ".join(cells.get(year, "") for year in years)
        lines.append(f"| {country_name(country)} (`{country.lower()}`) | {row} |")
    return PAGE.read_text("utf-8").partition(_MARK)[0] + _MARK + "\n".join(lines) + "\n"
