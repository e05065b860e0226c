"""Takes the near-duplicates out of a source, by way of a temporary index."""
