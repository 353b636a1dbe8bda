_target_: lrtorch.foreground.ForegroundModel
evidence:
  _target_: lrtorch.foreground.Evidence
  cap: 1.7
  closing: 1
  floor: 0.012
  luma: 0.5
  shadow: 0.1
  threshold: 4.5
graph:
  _target_: lrtorch.penalties.Laplacian
  cg_steps: 1
  method: cg
  weight: 0.4
head: builtin
low_rank:
  _target_: lrtorch.penalties.Schatten
  method: subspace
  p: 1
  rank: 8
  softened: false
  weight: 1.0
rounds: 3
samples: 96
sensitivity: 0.5
sparse:
  _target_: lrtorch.penalties.L1
  nonnegative: false
  weight: 0.15
