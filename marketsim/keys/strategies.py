"""The keys for a user's own strategy."""

from pydantic import Field, field_validator

from marketsim.keys.kinds import IDENTIFIER, Arguments, Keys
from marketsim.keys.pools import BUILT_IN_STRATEGIES


class StrategyKeys(Keys):
    name: str = Field(default="own", pattern=IDENTIFIER)
    """For a pool's `strategies`."""
    python: str = "strategy.py:Strategy"
    """A file or module and the class in it, whose code is run: see [strategies](strategies.md)."""
    options: Arguments = {}
    """Keyword arguments for the class."""
    discharges: bool = True
    """Whether its cars have a charger that can feed back."""

    @field_validator("name")
    @classmethod
    def _is_free(cls, name: str) -> str:
        if name in BUILT_IN_STRATEGIES:
            raise ValueError("is a built-in strategy. Give yours another name")
        return name
