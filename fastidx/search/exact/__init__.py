"""Finds the whole true answer."""
