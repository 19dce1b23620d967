# @package _global_
# Train on the tempered target π^α q^(1−α), and raise α to 1 over the run.
schedules:
  exponent: [0.1, 1]
