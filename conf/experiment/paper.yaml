# @package _global_
# The paper's 432 cells.
tracking:
  experiment: paper
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: gaussian_diagonal,gaussian_correlated
      optimiser: sga,adam
      weights: standard,regularised
      estimator: iwae,aisle_kl,aisle_chi2,aisle_kl_norep,aisle_chi2_norep,rws_dreg
      D: 2,5,10
      K: 1,10,100
