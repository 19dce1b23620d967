_target_: aisle.estimators.sleep
wake: rws
share: 0.5
