_target_: aisle.estimators.vr_iwae
alpha: 0.5
dreg: false
