"""Batches of rows: dense, sparse and factored."""
