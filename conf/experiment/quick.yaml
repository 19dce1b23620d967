# @package _global_
# One of the paper's eight sub-figures, with fewer replicates and steps.
defaults:
  - override /model: gaussian_correlated

replicates: 32
steps: 1000
tracking:
  experiment: quick
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: iwae,aisle_kl,aisle_chi2,aisle_kl_norep,aisle_chi2_norep,rws_dreg
      D: 2,5,10
      K: 1,10,100
