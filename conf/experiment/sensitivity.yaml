# @package _global_
# Change what the paper leaves open, one choice at a time, in the correlated model with Adam.
defaults:
  - override /model: gaussian_correlated

D: 10
replicates: 32
tracking:
  experiment: sensitivity
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      variant: baseline,single_observation,constant_rate,fixed_variance
      weights: standard,regularised
      estimator: iwae,aisle_kl,aisle_chi2,aisle_kl_norep,aisle_chi2_norep,rws_dreg
      K: 1,10,100
