"""Shortens rows: preprocessing, principal directions and int8 sketches."""
