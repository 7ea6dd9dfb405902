"""A power system: least-cost dispatch of plants, storage and fleets, and redispatch."""
