"""The plan of all that shares one meter. Every step is a quarter hour."""
