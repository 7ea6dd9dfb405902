"""Where cars are and what they drive: generated, or read from a file."""
