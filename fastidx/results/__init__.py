"""What an index hands back: hits, Arrow tables, Parquet, CSV and descriptions."""
