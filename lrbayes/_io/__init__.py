"""Reading and writing tables. Internal: use `lrbayes.read_table` and the command.

`reading` chooses one of two routes. Text files (`decoding`, `delimited`) and `workbooks` become lines of `cells`;
`layout` finds the table among those lines, and `parsing` types its columns. The `statistical` packages' files and
`parquet` bring their own types. `writing` is the way back, and `long_forms` recognises files of imputations.
"""
