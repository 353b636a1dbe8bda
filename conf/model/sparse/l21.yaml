_target_: lrtorch.penalties.L21
weight: 0.5
