"""The keys of a power system."""

from marketsim.keys.kinds import Keys


class SystemKeys(Keys):
    pass
