"""The keys of redispatch on a transmission network."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from marketsim.keys.kinds import Fee, Keys, Share, Timezone


def _as_name(value: Any) -> Any:
    """Buses are often numbered."""
    return str(value) if type(value) is int else value


class RedispatchKeys(Keys):
    network: str | None = None
    """A folder in PyPSA's CSV layout. It supplies the market's plants, storage, demand and
    period where the scenario gives none."""
    timezone: Timezone | None = None
    """The clock of snapshots without an offset. Default: UTC, as in PyPSA, but the market's
    clock if they begin at 00:00."""
    line_limit: Annotated[Share, Field(gt=0)] = 0.7
    """The share of their rating that AC lines and transformers may carry."""
    slice_hours: Annotated[int, Field(ge=1, le=8784)] = 168
    """Storage and cars end each slice of this length with the stock that the market gave them."""
    cars_take_part: bool = True
    """Whether managed cars may leave their market schedule. If so, the run also works out what
    redispatch would take without them."""
    storage_takes_part: bool = True
    """Whether stationary storage may leave its market schedule."""
    surcharge_eur_mwh: Fee = 1
    """Paid on top of a plant's own cost for raising its output, so that none moves needlessly."""
    buses: dict[str, Annotated[str, BeforeValidator(_as_name)]] = {}
    """The bus of a pool, by its name. Other pools are spread as the network's loads are."""
