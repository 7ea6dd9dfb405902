"""The files of a power system, on the one table reader."""
