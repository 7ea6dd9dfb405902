"""The script that draws charts in the page. It is embedded, so a report needs no network."""

from contextlib import suppress
from functools import cache
from importlib.metadata import version

import platformdirs
import vl_convert

from price_data.errors import InputError
from price_data.files.writing import write_whole

_EXPORT = "window.vegaEmbed = vegaEmbed;"
_END = "\n// end\n"


@cache
def vega_script() -> str:
    """Bundling takes over a second, so the result is kept in the user's cache if that works."""
    path = platformdirs.user_cache_path("marketsim") / f"vega-{version('vl-convert-python')}.js"
    with suppress(OSError, UnicodeError):
        script = path.read_text("utf-8")
        if script.endswith(_END):
            return script
    script = vl_convert.javascript_bundle(_EXPORT) + _END
    with suppress(InputError):
        write_whole(path, script)
    return script
