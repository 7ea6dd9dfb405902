"""The tables of keys that a scenario is made of."""
