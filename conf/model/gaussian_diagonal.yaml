# @package _global_
defaults:
  - override /proposal: affine

model:
  _target_: aisle.models.gaussian.Gaussian
  variance: 1.0
  correlation: 0.0
  learn: false

task: study
D: 5
N: 25
replicates: 250
steps: 10000
dtype: mixed
optimiser:
  schedule: inverse_sqrt
