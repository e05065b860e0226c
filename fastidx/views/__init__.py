"""The stored rows as a job reads them: which ones count, their vectors, and exact distances to them."""
