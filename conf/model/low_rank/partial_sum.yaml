_target_: lrtorch.penalties.PartialSum
weight: 1.0
ratio: 0.03
method: gram
rank: null
