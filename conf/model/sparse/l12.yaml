_target_: lrtorch.penalties.L12
weight: 0.03
