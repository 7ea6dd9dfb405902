"""What all pages share: one file with its style and charts, which works offline."""

from pathlib import PureWindowsPath

import jinja2

from marketsim.report.fee_words import regime_rows
from marketsim.report.meter_words import meter_rows
from marketsim.report.option_words import idealisations, option_rows, pool_options
from marketsim.report.vega_script import vega_script
from marketsim.report.wording import takes_market_prices

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("marketsim.report", ""),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
_TEMPLATES.filters["percent"] = lambda share: f"{100 * share:g}\u00a0%"
_TEMPLATES.filters["file_name"] = lambda path: PureWindowsPath(path).name  # knows / and \ too
_TEMPLATES.filters |= {
    each.__name__: each
    for each in (
        idealisations,
        option_rows,
        pool_options,
        regime_rows,
        meter_rows,
        takes_market_prices,
    )
}
_TEMPLATES.filters["plain"] = lambda number: f"{number:g}"


def render(template: str, /, title: str, **values: object) -> str:
    """The template extends `shell.html`."""
    page = _TEMPLATES.get_template(template)
    return page.render(title=title, vega_script=vega_script(), **values)


def render_part(template: str, /, **values: object) -> str:
    """HTML without page, style or script."""
    return _TEMPLATES.get_template(template).render(**values)
