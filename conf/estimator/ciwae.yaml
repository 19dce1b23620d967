_target_: aisle.estimators.ciwae
beta: 0.5
dreg: false
