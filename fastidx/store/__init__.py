"""The files of an index: the only code that knows the format, which docs/format.md describes."""
