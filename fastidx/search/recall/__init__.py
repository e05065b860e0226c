"""Finds the search parameters that deliver a recall, and measures what they deliver."""
