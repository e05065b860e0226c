"""`same=` and `different=`: each query may return only the rows whose kept columns compare so with its own."""
