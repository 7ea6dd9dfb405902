"""One planning problem as plain arrays, and its engines. No Mesa, files or clock time."""
