"""Probing, scanning, exact re-ranking, calibration and joins on one snapshot of an index."""
