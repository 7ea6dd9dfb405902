"""Where cars are and what they drive: generated, or read from GPS logs and tables.

Start with `diary.py`: every source becomes a `Diary` of each car's known days. `sources.py`
recognises files and reads them with `gps/` or `formats/`, and `generator.py` draws synthetic
drivers. `repetition.py` repeats diaries to fill a run, whose input is `Profiles` (`profiles.py`).
"""
