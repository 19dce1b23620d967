_target_: tempered.Tempered
start: 0.5
