ess_target: 0.8
regularise: proposal
