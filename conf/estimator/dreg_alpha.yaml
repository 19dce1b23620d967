_target_: aisle.estimators.dreg_alpha
alpha: 0.5
