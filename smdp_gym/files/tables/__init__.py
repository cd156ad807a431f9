"""Tables: delimited text, workbooks, Parquet files and data frames. `reading` is the way in."""
