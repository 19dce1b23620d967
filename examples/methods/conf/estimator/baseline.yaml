_target_: baseline.LearnedBaseline
