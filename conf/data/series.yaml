source: series
path: null
transform: log_returns
length: null # null for all
exclude: []
# Each of these is worked out from the file unless it is set.
header: null
separator: null
decimal: null
encoding: null
