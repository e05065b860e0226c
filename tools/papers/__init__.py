"""Reproduces the experiments of the papers that the hash families come from."""
