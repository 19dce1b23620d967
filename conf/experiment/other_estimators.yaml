# @package _global_
# The other built-in estimators, beside three of the paper's, each at four rates.
# Rank them with: aisle-report --tune optimiser.rate
defaults:
  - override /model: gaussian_correlated

D: 5
K: 10
replicates: 32
tracking:
  experiment: other_estimators
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: iwae,aisle_kl,rws,exclusive_kl,reinforce,vimco,ovis,tvo,miwae,piwae,ciwae,vr_iwae,jackknife,dreg_alpha,grouped,aisle_alpha,aisle_alpha_norep,aisle_f,aisle_f_norep
      optimiser.rate: 0.01,0.04,0.16,0.64
