"""The keys of a power system.

MERGED: The keys of redispatch on a transmission network.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from marketsim.scenario.kinds import Fee, Keys, Share, Timezone
from price_data.tables.times import DateOrder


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


NO_CARS, OPTIMAL = "none", "optimal"
"""The strategy of a run without pools, and that in which adoption is chosen."""


class AdoptionKeys(Keys):
    # The defaults are those of Kern and Kigle 2022 for 2030: Table 4 and section 3.2.
    smart_eur: float = Field(default=760, ge=0, le=1e9)
    """What a smart charger costs more than a plain one, installed."""
    bidirectional_eur: float = Field(default=2190, ge=0, le=1e9)
    """The same for a bidirectional charger."""
    years: int = Field(default=15, ge=1, le=100)
    """Their lifetime."""
    interest: Share = 0.035
    """At which the price is spread over it."""

    def eur_year(self, strategy: str) -> float:
        """The annuity of one car's charger."""
        eur = {"smart": self.smart_eur, "bidirectional": self.bidirectional_eur}.get(strategy, 0)
        return eur / sum((1 + self.interest) ** -year for year in range(1, self.years + 1))


class SystemKeys(Keys):
    plants: str | None = None
    """A file with a row for each plant. [The system's page](system.md) lists all files' columns."""
    demand: str | None = None
    """A file of `time`, `zone` and `mw`, without the cars. It sets the zones and the period."""
    availability: str | None = None
    """A file of the share of its power that a plant, or a kind of plant, has at each time."""
    fuels: str | dict[str, float] | None = None
    """A file of prices per MWh of fuel and, as `co2`, per tonne; or a table such as
    `{ gas = 20, co2 = 25 }`."""
    storage: str | None = None
    """A file with a row for each stationary storage."""
    links: str | None = None
    """A file of transfer limits between zones."""
    zone: str = Field(default="DE_LU", min_length=1, max_length=200)
    """That of files without a column `zone`, unless another file names just one."""
    timezone: Timezone | None = None
    """As `prices.timezone`, for these files."""
    date_order: DateOrder | None = None
    """As `prices.date_order`, for these files and a network's snapshots."""
    minutes: int | None = None
    """The length of a period: 15, 30 or 60. Finer series are averaged. Default: as the demand."""
    unserved_eur_mwh: float = Field(default=3000, gt=0, le=100_000)
    """The cost of load that is not served, and so the highest price."""
    co2_cap_t: float | None = Field(default=None, ge=0, le=1e15)
    """The most that all plants may emit over the run."""
    cycling: bool | None = None
    """Whether plants have start costs and a least load. Default: if their file has a column
    `start_eur_mw`, `min_load`, `part_load_eur_mwh` or `start_hours`."""
    units_per_kind: int | None = Field(default=None, ge=1, le=10_000)
    """If set, like plants and like storage in a zone are merged into at most this many units."""
    slice_days: int | None = Field(default=None, ge=1, le=100_000)
    """Clear this many days at a time, looking as far again ahead. Default: 7 if the problem is
    large and nothing ties the whole run together, and else all at once."""
    fleet: Literal["aggregate", "discrete", "clusters", "daily"] = "aggregate"
    """A pool is one `aggregate` battery, its `discrete` cars, a weighted car for each of its
    `clusters`, or representative `daily` profiles that store nothing from day to day."""
    profiles: int | None = Field(default=None, ge=1, le=10_000)
    """The most clusters or daily profiles of a pool. Default: 10 clusters, or 30 days."""
    pool_zones: dict[str, Annotated[str, Field(min_length=1)]] = {}
    """Where pools are, such as `{ commuters = "DE_LU" }`. Default: in all zones, by demand."""
    clearing: Literal["optimum", "gate"] = "optimum"
    """`optimum` dispatches the cars along with the plants. At the `gate`, aggregators order
    day-ahead as in a trading run, and the dispatch with their orders sets the price."""
    adoption: AdoptionKeys | None = None
    redispatch: RedispatchKeys | None = None

    @property
    def most_profiles(self) -> int:
        return self.profiles or (30 if self.fleet == "daily" else 10)

    @field_validator("minutes")
    @classmethod
    def _is_a_product(cls, minutes: int | None) -> int | None:
        if minutes not in (None, 15, 30, 60):
            raise ValueError("must be 15, 30 or 60")
        return minutes

    @field_validator("fuels", mode="before")
    @classmethod
    def _check_fuels(cls, value: Any) -> Any:
        is_table = isinstance(value, dict) and all(
            type(it) in (int, float) and abs(it) <= 100_000 for it in value.values()
        )
        if not (is_table or isinstance(value, str | None)):
            raise ValueError("must be a path in quotes, or a table like { gas = 20, co2 = 25 }")
        return value

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        for name in ("plants", "demand"):
            if not (getattr(self, name) or self.redispatch):
                raise ValueError(f'needs a file of {name}, as in {name} = "{name}.csv"')
        if not self.plants and (self.availability or self.fuels or self.cycling):
            raise ValueError("has availability, fuels or cycling, which need a file of plants")
        if self.redispatch and self.units_per_kind:
            raise ValueError("has units_per_kind, but redispatch needs each unit at its own bus")
        if self.adoption and self.fleet != "aggregate":
            raise ValueError('can choose adoption only with fleet = "aggregate"')
        whole = [name for name in ("co2_cap_t", "adoption") if getattr(self, name) is not None]
        if whole and (self.slice_days or self.clearing == "gate"):
            other = "slice_days" if self.slice_days else 'clearing = "gate"'
            raise ValueError(
                f"has {whole[0]}, which holds for the whole run, and {other}, which clears it "
                "piece by piece. Keep one of them"
            )
        return self
