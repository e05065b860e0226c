"""`group_by=` and `exclude=`: which rows a query may return depends on its own list. Start at `collector.py`."""
