"""Write the manual's tables of scenario keys and of fee presets. `make docs` runs this."""

import json
from pathlib import Path

from pydantic.fields import FieldInfo

from docs import fee_presets
from marketsim.scenario.messages import table_lists, tables

PAGE = Path(__file__).parent / "reference" / "scenario.md"
_MARK = "<!-- What follows is written by `make docs`. -->\n"
_AS_ANOTHER = ("homes.vehicle.", "homes.heat_pump.heat.", "homes.heat_pump.temperature.")


def _default(field: FieldInfo) -> str:
    is_derived = field.default is None or field.default_factory or field.is_required()
    return "" if is_derived else f"`{json.dumps(field.default)}`"


def updated_page() -> str:
    """Return the page with its tables written from the docstrings of the scenario's keys."""
    lines = []
    for prefix, model in tables():
        if prefix.startswith("sites.") != (prefix == "sites.") or prefix in _AS_ANOTHER:
            continue  # These tables repeat those of a home or a pool.
        inherited = (
            model.__base__.model_fields if prefix in ("homes.", "sites.", "homes.solar.") else {}
        )
        name = f"[{prefix[:-1]}]" if prefix[:-1] in table_lists() else prefix[:-1]
        heading = f"`[{name}]`" if prefix else "Top level"
        lines += ["", f"## {heading}", "", "| Key | Default | Meaning |", "|---|---|---|"]
        lines += [
            f"| `{name}` | {_default(field)} | {' '.join(field.description.split())} |"
            for name, field in model.model_fields.items()
            if field.description and repr(field) != repr(inherited.get(name))
        ]
    return PAGE.read_text("utf-8").partition(_MARK)[0] + _MARK + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(updated_page(), "utf-8")
    fee_presets.PAGE.write_text(fee_presets.updated_page(), "utf-8")
