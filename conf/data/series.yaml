source: series
path: null
transform: log_returns
length: null # null for all
exclude: []
group: null # the column that names each row's series, if they are stacked
missing: null # further codes for a missing entry, such as [-999,99]
keep: null # columns that are right as they are
merge: null # columns whose labels are the same if they differ only in case or spacing
keep_rows: null # by their lines in the file
skip_rows: null
# Each of these is worked out from the file unless it is set.
date: null # the column of dates, or false for the file's order
date_format: null # such as %d/%m/%Y
sheet: null
row_names: null
quotes: null
header: null
separator: null
decimal: null
encoding: null
