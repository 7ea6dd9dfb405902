"""Studies, each a scenario file and a short script that uses only the public API."""
