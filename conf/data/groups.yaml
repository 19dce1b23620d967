source: groups
path: null
group: null
outcome: null
event: null # null for 1, or else the rarer label
terms: null # null for every other column
validation: 0.0
test: 0.0
# Each of these is worked out from the file unless it is set.
header: null
separator: null
decimal: null
encoding: null
