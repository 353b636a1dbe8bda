_target_: lrtorch.penalties.Lp
weight: 0.08
p: 0.8
