_target_: lrtorch.penalties.L23
weight: 0.05
