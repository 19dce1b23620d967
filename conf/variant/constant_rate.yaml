# @package _global_
optimiser:
  schedule: constant
  rate: 0.001
