"""The inputs of homes and sites: their files, or generated profiles in their place."""
