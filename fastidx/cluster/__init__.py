"""Runs the jobs of one machine on a Dask cluster that shares a file system."""
