"""Nearest-neighbour indexing in batch: from a file of vectors or tensors to correct neighbours."""
