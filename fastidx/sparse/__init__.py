"""Posting lists of sparse rows: makes, writes and searches them."""
