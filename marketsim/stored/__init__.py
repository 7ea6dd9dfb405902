"""Read the files of a run folder, and refuse damaged ones."""
