"""Turns the rows of a source into those of an index, for builds, adds and queries alike."""
