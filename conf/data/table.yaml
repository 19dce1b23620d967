source: table
path: null
validation: 0.0
test: 0.0
exclude: []
missing: null # further codes for a missing entry, such as [-999,99]
keep: null # columns that are right as they are
merge: null # columns whose labels are the same if they differ only in case or spacing
keep_rows: null # by their lines in the file
skip_rows: null
types: null # auto picks each column's type; the lists of names overrule it
numeric: null
binary: null
ordinal: null
count: null
categorical: null
order: null # text answers from low to high, or a list of such lists
# Each of these is worked out from the file unless it is set.
sheet: null
row_names: null
quotes: null
header: null
separator: null
decimal: null
encoding: null
