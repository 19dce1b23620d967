_target_: aisle.estimators.ovis
gamma: 0.0
