# @package _global_
# The VAE at K = 5, for about 100 epochs.
defaults:
  - override /model: vae
  - override /estimator: iwae_dreg

steps: 60000
tracking:
  experiment: mnist
