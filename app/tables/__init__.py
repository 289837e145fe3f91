"""Reads tables of numbers as people and their programs save them.

The entry point is `columns.read_columns`, which serves `data` variables and `slspg evaluate`. It
decodes the file, and then uses the other modules:
- `table_layout` finds the delimiter, the header, and the rows that hold values.
- `numerals` reads a cell as a number, whatever its decimal mark, thousands separator and unit.
- `missing_values` recognises words for a missing value, and numbers that may stand for one.

`table_layout` uses the last two to tell values from headings. `columns` settles what needs the
whole file, such as the meaning of 1,450, and raises the warnings.
"""
