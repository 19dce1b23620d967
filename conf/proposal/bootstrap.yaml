_target_: aisle.proposals.steps.Bootstrap
