# @package _global_
defaults:
  - override /model: labelled_vae
  - override /data: shapes
  - override /optimiser: adamw

K: 8
batch_size: 64
steps: 600
patience: 200
evaluation_K: 100
optimiser:
  schedule: cosine
  warmup: 30
  clip: 50.0
tracking:
  experiment: comparison
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: halfway,iwae,rws
      optimiser.rate: 0.01,0.03,0.1
      seed: 0,1,2
