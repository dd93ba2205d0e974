"""The rolling archive: plain Parquet files, the process that writes them, and their reader."""
