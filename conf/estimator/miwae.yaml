_target_: aisle.estimators.miwae
groups: 2
dreg: false
