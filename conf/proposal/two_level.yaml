_target_: aisle.proposals.intercepts.TwoLevelProposal
hidden: 16
