"""Answers about the whole collection: close pairs, their groups, and every row's neighbours."""
