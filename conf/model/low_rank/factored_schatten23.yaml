_target_: lrtorch.penalties.FactoredSchatten
weight: 1.0
p: 0.667
rank: 25
method: svd
