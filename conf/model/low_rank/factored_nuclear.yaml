_target_: lrtorch.penalties.FactoredSchatten
weight: 1.0
p: 1
rank: 25
method: svd
