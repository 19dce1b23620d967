# Keys and their defaults are in aisle.experiment.config.schema. Later entries win, and a group can only
# select groups that come before it.
defaults:
  - aisle_schema
  - _self_
  - proposal: null
  - data: synthetic
  - model: gaussian_diagonal
  - estimator: aisle_kl
  - sampler: independent
  - optimiser: adam
  - weights: standard
  - variant: null
  - experiment: null
  - override hydra/sweeper: aisle
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

hydra:
  job:
    name: aisle-train
  callbacks:
    limits:
      _target_: aisle.experiment.config.sweep_limits.SweepLimits
  output_subdir: null # the resolved config is an MLflow artifact
  run:
    dir: .
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  help:
    header: |
      Train one run, or a sweep with -m:
        aisle-train -m K=1,10,100 D=2,5,10 estimator=iwae,aisle_kl
        aisle-train experiment=quick
