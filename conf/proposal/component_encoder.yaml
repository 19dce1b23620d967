_target_: aisle.proposals.encoders.ComponentEncoder
hidden: 16
