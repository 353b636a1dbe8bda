_target_: lrtorch.penalties.ReweightedL1
weight: 0.02
nonnegative: true
q: 0.5
epsilon: 0.01
