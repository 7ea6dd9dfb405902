"""Where cars are and what they drive: generated, or made from logs and tables."""
