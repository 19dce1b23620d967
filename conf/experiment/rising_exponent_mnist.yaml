# @package _global_
# Standard, regularised and rising weights on a small VAE, each at three rates and three seeds.
# docs/findings.md has the commands that score and rank them.
defaults:
  - override /model: vae

model:
  hidden: 64
proposal:
  hidden: 64
data:
  validation_rows: 1000
  test_rows: 1000
K: 8
D: 10
batch_size: 32
steps: 1500
evaluation_K: 100
tracking:
  experiment: rising_exponent_mnist
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      weights: standard,regularised,rising
      optimiser.rate: 0.007,0.014,0.028
