# @package _global_
model:
  _target_: counts.Counts
proposal:
  _target_: counts.Encoder
  hidden: 32

D: 2
N: 2000
batch_size: 100
steps: 1000
evaluation_K: 1000
optimiser:
  rate: 0.01
  schedule: cosine
