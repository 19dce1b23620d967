_target_: aisle.estimators.piwae
groups: 2
dreg: false
