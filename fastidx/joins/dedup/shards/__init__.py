"""Copies one file of a source less some of its rows, in its own format. Nothing here knows of vectors."""
