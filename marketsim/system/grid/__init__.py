"""Redispatch on a transmission network (Kern and Wendlinger 2022)."""
