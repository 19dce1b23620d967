ess_target: null
