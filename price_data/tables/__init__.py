"""The one way from a user's file to a table, with messages that name the faulty cell.

Start with `TableFile` in `file.py`. A reader declares its columns as `Patterns` (`columns.py`). The
file becomes a `Sheet` with all its columns (`sheets.py`, and `documents.py` for JSON and HTML), and
then a `Table` with the wanted ones (`table.py`). `times.py` reads time stamps, and `periods.py`
finds the columns of times in a series, and the period of each row.
"""
