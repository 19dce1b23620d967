_target_: aisle.proposals.encoders.TwoLayerEncoder
hidden: 200
