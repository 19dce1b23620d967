source: groups
path: null
group: null
outcome: null
event: null # null for 1 or yes, or else the rarer label
terms: null # null for every other column
validation: 0.0
test: 0.0
missing: null # further codes for a missing entry, such as [-999,99]
keep: null # columns that are right as they are
merge: null # columns whose labels are the same if they differ only in case or spacing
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
