"""Users' meter files and charging records, as energy per quarter hour."""
