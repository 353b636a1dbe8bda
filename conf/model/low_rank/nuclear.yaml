_target_: lrtorch.penalties.Schatten
weight: 1.0
p: 1
method: gram
rank: null
