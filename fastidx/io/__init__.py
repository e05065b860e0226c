"""The one way to the bytes of sources, indexes and results, whether they lie in local files or an object store."""
