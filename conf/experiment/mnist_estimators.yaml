# @package _global_
# Four estimators at equal steps, scored on the first 2,000 test images.
defaults:
  - override /model: vae

data:
  test_rows: 2000
evaluation_K: 1000
tracking:
  experiment: mnist_estimators
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: iwae,aisle_kl,iwae_dreg,rws
