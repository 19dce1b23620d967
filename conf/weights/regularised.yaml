ess_target: 0.8
