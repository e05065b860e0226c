"""Finds the effort that delivers a recall, and measures what an effort delivers."""
