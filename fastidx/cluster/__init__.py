"""Runs the jobs of one machine on a Dask cluster that splits a file system."""
