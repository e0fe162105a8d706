"""Table schemas, atomic Parquet partitions, the DuckDB catalog and the SQL model runner."""
