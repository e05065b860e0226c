"""Runs the jobs of one machine on a Dask cluster, which shares a file system or an object store."""
