"""Intraday prices modelled from day-ahead prices. docs/modelled-prices.md has the method."""
