"""The keys of `[system]`, with the adoption of chargers and redispatch on a network."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from marketsim.scenario.kinds import Fee, Keys, Share, Timezone
from price_data.tables.times import DateOrder

NO_CARS, OPTIMAL = "none", "optimal"
"""`NO_CARS` is the strategy of a run without pools. Under `OPTIMAL`, adoption is optimised."""


def _as_name(value: Any) -> Any:
    """Return a bus's number as text, since networks often number their buses."""
    return str(value) if type(value) is int else value


class RedispatchKeys(Keys):
    network: str | None = None
    """The network, as a folder in PyPSA's CSV layout. It also supplies the market's plants,
    storage, demand and period where the scenario gives none."""
    timezone: Timezone | None = None
    """The time zone of the network's snapshots that have no offset. Default: UTC, as in PyPSA, but
    the market's time zone if they begin at 00:00."""
    line_limit: Annotated[Share, Field(gt=0)] = 0.7
    """The share of their rating that AC lines and transformers may carry."""
    slice_hours: Annotated[int, Field(ge=1, le=8784)] = 168
    """Redispatch is solved in slices of this many hours. Storage and cars end each slice with the
    stock that the market gave them."""
    cars_take_part: bool = True
    """Whether managed cars may leave their market schedule. If so, the run also works out what
    redispatch would take without them."""
    storage_takes_part: bool = True
    """Whether stationary storage may leave its market schedule."""
    surcharge_eur_mwh: Fee = 1
    """Added to a plant's cost of raising its output, in €/MWh, so that none moves needlessly."""
    buses: dict[str, Annotated[str, BeforeValidator(_as_name)]] = {}
    """The bus of each pool, by the pool's name. Other pools are spread like the network's loads."""


class AdoptionKeys(Keys):
    # The defaults are those of Kern and Kigle 2022 for 2030: Table 4 and section 3.2.
    smart_eur: float = Field(default=760, ge=0, le=1e9)
    """The extra cost of a smart charger over a plain one, installed, in €."""
    bidirectional_eur: float = Field(default=2190, ge=0, le=1e9)
    """The extra cost of a bidirectional charger over a plain one, installed, in €."""
    years: int = Field(default=15, ge=1, le=100)
    """The chargers' lifetime in years."""
    interest: Share = 0.035
    """The yearly interest rate at which a charger's cost is spread over its lifetime."""

    def eur_year(self, strategy: str) -> float:
        """Return the annuity of one car's charger for this strategy, in € a year."""
        eur = {"smart": self.smart_eur, "bidirectional": self.bidirectional_eur}.get(strategy, 0)
        return eur / sum((1 + self.interest) ** -year for year in range(1, self.years + 1))


class SystemKeys(Keys):
    plants: str | None = None
    """A file with a row for each plant. [The system's page](../how-to/power-system.md) lists all
    files' columns."""
    demand: str | None = None
    """A file of the demand without cars, by `time` and `zone` in `mw`. It sets zones and period."""
    availability: str | None = None
    """A file of the share of its power that a plant, or a kind of plant, can give at each time."""
    fuels: str | dict[str, float] | None = None
    """Fuel prices in € per MWh of fuel, and the price of `co2` in € per tonne: a file, or a table
    such as `{ gas = 20, co2 = 25 }`."""
    storage: str | None = None
    """A file with a row for each stationary storage unit."""
    reservoirs: str | None = None
    """A file with a row for each hydro reservoir. Each ends at least as full as it starts, unless
    the file gives a `final_soc`, or the run is [a part of the files'
    year](../how-to/power-system.md#add-reservoirs)."""
    inflow: str | None = None
    """A file of the water that flows into each reservoir, by `time` and `name`, in the `mw` of
    electricity that it would give."""
    year: int | None = Field(default=None, ge=1900, le=2200)
    """The year that the system stands for. Units with this `retire_year` or an earlier one have
    closed. Default: the year in which the run begins."""
    links: str | None = None
    """A file of the transfer limits between zones, in MW."""
    zone: str = Field(default="DE_LU", min_length=1, max_length=200)
    """The zone of files without a column `zone`, unless another file names exactly one zone."""
    timezone: Timezone | None = None
    """The time zone of time stamps without an offset in the system's files, such as `UTC`."""
    date_order: DateOrder | None = None
    """`day_first` or `month_first`, if dates in the system's or network's files are ambiguous."""
    minutes: int | None = None
    """The length of a period in minutes: 15, 30 or 60. Finer series are averaged. Default: the
    resolution of the demand file."""
    unserved_eur_mwh: float = Field(default=3000, gt=0, le=100_000)
    """The cost in €/MWh of load that is not served, which is also the highest price."""
    co2_cap_t: float | None = Field(default=None, ge=0, le=1e15)
    """The most CO₂ that all plants together may emit over the run, in tonnes."""
    cycling: bool | None = None
    """Whether plants have start costs and a minimum load. Default: true if their file has a column
    `start_eur_mw`, `min_load`, `part_load_eur_mwh` or `start_hours`."""
    units_per_kind: int | None = Field(default=None, ge=1, le=10_000)
    """If set, a zone's similar plants or storage are merged into at most this many units."""
    slice_days: int | None = Field(default=None, ge=1, le=100_000)
    """The number of days that are cleared at a time, looking as many days further ahead. Default: 7
    if the problem is large and nothing ties the whole run together, and else all at once. A large
    system with reservoirs and more than ten zones takes 3."""
    fleet: Literal["aggregate", "discrete", "clusters", "daily"] = "aggregate"
    """How a pool is modelled: as one `aggregate` battery, its `discrete` cars, a weighted car for
    each of its `clusters`, or representative `daily` profiles that store nothing between days."""
    profiles: int | None = Field(default=None, ge=1, le=10_000)
    """The highest number of a pool's clusters or daily profiles. Default: 10 clusters, 30 days."""
    pool_zones: dict[str, Annotated[str, Field(min_length=1)]] = {}
    """The zone of each pool, such as `{ commuters = "DE_LU" }`. Default: a pool is spread over all
    zones in proportion to their demand."""
    clearing: Literal["optimum", "gate"] = "optimum"
    """With `optimum`, cars are dispatched along with the plants. With `gate`, aggregators order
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
            type(price) in (int, float) and abs(price) <= 100_000 for price in value.values()
        )
        if not (is_table or isinstance(value, str | None)):
            raise ValueError("must be a path in quotes, or a table like { gas = 20, co2 = 25 }")
        return value

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for name in ("plants", "demand"):
            if not (getattr(self, name) or self.redispatch):
                raise ValueError(f'needs a file of {name}, as in {name} = "{name}.csv"')
        if not self.plants and (self.availability or self.fuels or self.cycling):
            raise ValueError("has availability, fuels or cycling, which need a file of plants")
        if self.inflow and not self.reservoirs:
            raise ValueError('has inflow, which needs a file such as reservoirs = "reservoirs.csv"')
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
