_target_: aisle.estimators.jackknife
dreg: false
