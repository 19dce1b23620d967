# @package _global_
# Six estimators on a small VAE, each at three rates and three seeds.
# Rank them with: aisle-report --tune optimiser.rate
defaults:
  - override /model: vae

model:
  hidden: 100
proposal:
  hidden: 100
data:
  validation_rows: 2000
  test_rows: 5000
K: 8
D: 20
batch_size: 64
steps: 3000
evaluation_K: 200
tracking:
  experiment: mnist_tuned
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      estimator: iwae,iwae_dreg,aisle_kl,rws,piwae,vr_iwae
      optimiser.rate: 0.001,0.004,0.016
