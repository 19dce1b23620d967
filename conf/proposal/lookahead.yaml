_target_: aisle.proposals.steps.Lookahead
window: 8
