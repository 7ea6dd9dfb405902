"""Read a user's table from CSV, Excel or Parquet, with messages that name the faulty cell.

Start with `read_table` in `reader.py`. A file becomes a `Sheet` with all its columns, and then a
`Table` with the wanted ones. `times.py` reads time stamps, and `batches.py` very large files.
"""
