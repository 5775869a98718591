"""Reading people's tables, and writing result files.

A CSV file, workbook or DataFrame is read in stages, and stays text until the last. It is first split into cells under
every delimiter or sheet that it may have. The row with the most expected names is taken as the header, which settles
the delimiter and the sheet. Titles, totals and notes are then set aside, the header is matched to the declared columns,
and each column is converted as a whole, so that 1,234 or 5/7 has one meaning throughout it. Nothing is guessed or
dropped in silence: a doubt is a fault, an assumption is a notice, and all of a file's faults are raised together.

Reading, in the order of those stages:
    files           A file as bytes and as text.
    limits          The largest inputs that are read.
    grids           The cells of a text file under each delimiter, or of each sheet of a workbook.
    formulas        Finding the formulas that no spreadsheet has calculated.
    reading         Choosing the grid and its header row, which gives a `Sheet`.
    body            Telling the rows of data from those around them.
    columns         The declarations `Columns` and `Field`, and matching a header to them.
    numbers         Decimal and thousands marks, blanks and footnote marks.
    dates           Dates and times of day.
    validation      A template's table of numbers, by its `Columns`.
    table           That table, `BareTable`.
    records         A table that also has text, dates and times, by its `Field`s.

Showing and writing:
    layout          Numbers and tables as plain text.
    shortening      Choosing the rows to show of a long table.
    table_result    `TableResult`, the base of the results that are a summary and some DataFrames.
    writing         Writing files atomically, and tables as CSV.
    write_errors    What to tell the user when a write fails.
    folders         Replacing a folder's earlier result, and nothing else in it.
    fingerprints    Telling whether a saved file has been edited.
    legacy_folders  Recognizing the folders of releases that kept no list of their files.
    sources         Remembering a result's input files, so that saving never replaces one.
    strict_json     JSON without NaN or infinity.
"""
