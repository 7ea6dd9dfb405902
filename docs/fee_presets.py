"""Write the manual's list of fee presets from their data. `make docs` runs this."""

from pathlib import Path

from price_data.calendar.zones import country_name
from price_data.tariffs.presets import Preset, presets

PAGE = Path(__file__).parent / "how-to" / "fees.md"
_MARK = "<!-- What follows is written by `make docs`. -->\n"
_HOUSEHOLD_CAPTION = (
    "For the `household` presets, each cell gives `grid` + `taxes` in €/MWh, and VAT."
)


def _rates(preset: Preset) -> str:
    def rate(keys: dict[str, object]) -> str:
        return " ".join(str(keys[key]) for key in ("eur_mwh", "hours") if key in keys)

    parts = []
    for component in preset.components:
        rates = " / ".join(map(rate, [component, *component.get("rates", [])]))
        refund = " (refunded)" if "refund" in component else ""
        parts.append(f"`{component['name']}` {rates}{refund}")
    if preset.vat:
        parts.append(f"VAT {100 * preset.vat:g} %")
    return ", ".join(parts) or "none"


def updated_page() -> str:
    """Return the page with its two tables of presets written from the data."""
    lines = ["", "| Preset | Regime | €/MWh | Source | Leaves out |", "|---|---|---|---|---|"]
    lines += [
        f"| `{it.name}` | {it.title} | {_rates(it)} | {it.source} | {it.leaves_out} |"
        for it in presets().values()
        if not it.family
    ]
    family = [each for each in presets().values() if each.family]
    years = sorted({each.year for each in family})
    lines += ["", _HOUSEHOLD_CAPTION, ""]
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
