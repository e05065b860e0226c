"""Joins of sparse rows as sets: by MinHash bands under Jaccard, and by containment."""
