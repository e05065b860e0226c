"""The jobs that write an index: build, add, delete, compact."""
