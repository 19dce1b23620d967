_target_: aisle.estimators.grouped
estimator: aisle_kl
groups: 2
