"""A market as it works on one delivery day."""

from dataclasses import dataclass

from price_data.timegrid import STEP_MINUTES

GATE_HOURS = 3
PRODUCT_MINUTES = (15, 30, 60)


@dataclass(frozen=True)
class Market:
    name: str
    auction: bool
    """An auction trades its day at once. Otherwise each gate trades up to the next."""
    hour: int
    """When an auction closes or continuous trading opens, from the delivery day's midnight: -12
    is noon on the day before."""
    first_hour: int
    """It delivers from this hour to the end of the day."""
    minutes: int
    """The length of a product."""
    block_minutes: int
    """Orders are flat over this length. It is longer than a product if a later market is coarser,
    where a shape within the block could otherwise be undone at no cost."""
    series: str
    """The prices at which trades are made."""
    forecast_series: str
    """The prices that stand for this market beyond its firm products."""

    def __post_init__(self) -> None:
        lengths = (self.minutes, self.block_minutes)
        if not set(lengths) <= set(PRODUCT_MINUTES) or self.block_minutes < self.minutes:
            raise ValueError("must have products of 15, 30 or 60 minutes")
        if not -24 <= self.hour < (24 if self.auction else 1):
            raise ValueError("must open on the day before delivery")
        if self.auction and self.hour >= 0:
            if not self.gate_hour + GATE_HOURS <= self.first_hour < 24:
                raise ValueError(
                    f"closes on the day of delivery, so its first_hour must be at least "
                    f"{self.gate_hour + GATE_HOURS}, the next gate"
                )
        elif self.first_hour:
            raise ValueError("may have a first_hour only as an auction on the day of delivery")

    @property
    def quarters(self) -> int:
        return self.minutes // STEP_MINUTES

    @property
    def block_quarters(self) -> int:
        return self.block_minutes // STEP_MINUTES

    @property
    def gate_hour(self) -> int:
        """An auction between two gates trades at the gate before it."""
        return self.hour // GATE_HOURS * GATE_HOURS

    @property
    def rank(self) -> tuple[bool, int]:
        """Markets sort into the order in which they trade a period."""
        return not self.auction, self.hour


Lineup = tuple[Market, ...]
"""The markets of one delivery day, in trading order."""
