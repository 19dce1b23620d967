_target_: shapes.splits
rows: 4000
