"""The run folder: its tables, how they are written, and how they are read again.

`schemas.py` lists every table and column, and `measures.py` defines revenue and gain. During a
run, `recorder.py` streams the long tables. Afterwards `trading_output.py` or `system_output.py`
closes the accounts, `writer.py` writes the files, and `folder.py` puts them in place whole.
`results.py` opens a finished folder. Start reading at `writer.py`.
"""
