_target_: lrtorch.penalties.Schatten
weight: 1.0
p: 0.8
method: gram
rank: null
