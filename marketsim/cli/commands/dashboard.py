"""The command `dashboard`, which serves the page of `marketsim/dashboard.py` on loopback."""

import os
import socket
import warnings
from contextlib import suppress
from functools import partial
from importlib import metadata
from typing import Annotated

import typer

from marketsim.cli.commands.options import Overrides, ScenarioFile
from price_data.errors import InputError

_HOST = "127.0.0.1"
_SOLARA_SETTINGS = {
    "SOLARA_APP": "marketsim.dashboard",
    "SOLARA_MODE": "production",
    "SOLARA_ASSETS_PROXY": "true",
    # Otherwise Solara reports each start to its makers, and stores an identifier for that.
    "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "false",
    "SOLARA_TELEMETRY_SERVER_USER_ID": "none",
    "SOLARA_THEME_SHOW_BANNER": "false",
}


def dashboard(
    scenario: ScenarioFile = None,
    set_: Overrides = None,
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="The port. 0 takes any free one.")
    ] = 8765,
) -> None:
    """Step through a scenario in the browser, and watch prices, plans, charge and money."""
    from marketsim.model import Model
    from marketsim.scenario.reader import parse_override

    _check_extra()
    overrides = dict(parse_override(text) for text in set_ or [])
    make_model = partial(Model, scenario, overrides=overrides, workers=None)
    with _listening(port) as listener:
        make_model()  # A bad scenario is refused here, and not only on the page.
        os.environ.update(_SOLARA_SETTINGS)  # Solara reads them when it is imported.
        # Its warnings are about Mesa's code and about cookies for https. Users can change neither.
        warnings.filterwarnings("ignore", module="solara")
        from marketsim.dashboard import Run

        Run.make_model = make_model
        _serve(listener)


def _check_extra() -> None:
    try:
        for package in ("altair", "matplotlib", "solara", "solara-assets"):
            metadata.version(package)
    except metadata.PackageNotFoundError as error:
        raise InputError(
            f"The dashboard needs {error.name}, which is not installed. In marketsim's folder and "
            'with its environment active, run: pip install -e ".[dashboard]"'
        ) from None


def _listening(port: int) -> socket.socket:
    try:
        return socket.create_server((_HOST, port))
    except OSError as error:
        raise InputError(
            f"--port {port}: this port cannot be used ({os.strerror(error.errno or 0)}). "
            "Give another, or --port 0 for any free one."
        ) from None


def _serve(listener: socket.socket) -> None:
    import uvicorn
    from solara.server import settings
    from solara.server.starlette import app
    from starlette.middleware.trustedhost import TrustedHostMiddleware
    from starlette.routing import Mount
    from starlette.staticfiles import StaticFiles

    # Solara's own route would download any script that is not installed.
    scripts = StaticFiles(directory=settings.assets.proxy_cache_dir)
    app.routes.insert(0, Mount("/_solara/cdn", scripts))
    # A website could otherwise read the page, by pointing a name of its own at this machine.
    app.add_middleware(TrustedHostMiddleware, allowed_hosts=[_HOST, "localhost"])
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=2))
    with suppress(KeyboardInterrupt):
        typer.echo(f"Open http://{_HOST}:{listener.getsockname()[1]} in a browser. Ctrl-C stops.")
        server.run([listener])
    with suppress(OSError):  # The terminal may be gone.
        typer.echo("The dashboard has stopped.")
    # A normal exit would wait for a run that is playing to end. The dashboard has no files to save.
    os._exit(0)
