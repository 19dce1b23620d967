_target_: aisle.estimators.tvo
partition: [0, 0.1, 0.3, 1]
