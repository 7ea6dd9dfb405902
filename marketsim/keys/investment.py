"""The keys for the appraisal of a bidirectional charger."""

from pydantic import Field

from marketsim.keys.kinds import Keys, Share


class InvestmentKeys(Keys):
    # The defaults are those of Kern's dissertation for 2025: Tables 2-1 and 2-2, section 2.3.2.
    cost_eur: float = Field(default=2530, ge=0, le=1e9)
    """What a bidirectional charger costs more than a plain one, installed."""
    fixed_eur_per_year: float = Field(default=20, ge=0, le=1e9)
    """What it costs more each year, in today's money."""
    years: int = Field(default=15, ge=1, le=100)
    """Its lifetime."""
    interest: Share = 0.03
    """The nominal rate at which gains are discounted."""
