_target_: aisle.proposals.intercepts.InterceptProposal
hidden: 16
