source: table
path: null
validation: 0.0
test: 0.0
exclude: []
# Each of these is worked out from the file unless it is set.
header: null
separator: null
decimal: null
encoding: null
