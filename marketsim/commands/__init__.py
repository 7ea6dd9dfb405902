"""Groups of commands. Each command imports what it needs when it runs."""
