"""The inverted file: fits buckets, writes each one's sketches together, and scans those that a query probes."""
