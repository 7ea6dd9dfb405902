"""The one way from a user's file to a table, with messages that name the faulty cell.

Start with `TableFile` in `file.py`. A reader declares its columns as `Patterns` (`columns.py`). The
file becomes a `Sheet` with all its columns (`sheets.py`, and `documents.py` for JSON and HTML), and
then a `Table` with the wanted ones (`table.py`). `shapes.py` finds its columns of times and its
footer, `times.py` reads time stamps, and `periods.py` the period of each row.
"""
