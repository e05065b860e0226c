"""Answers queries. `pipeline.py` is the place to start."""
