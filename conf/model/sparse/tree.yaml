_target_: lrtorch.penalties.TreeNorm
weight: 0.8
norm: l1_scaling  # as the papers print it; linf and l2 are exact proximal steps
