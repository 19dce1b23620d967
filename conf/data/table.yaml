source: table
path: null
validation: 0.0
test: 0.0
exclude: []
missing: null # further codes for a missing entry, such as [-999,99]
keep: null # columns that are no index
keep_rows: null # by their lines in the file
skip_rows: null
# Each of these is worked out from the file unless it is set.
sheet: null
row_names: null
quotes: null
header: null
separator: null
decimal: null
encoding: null
