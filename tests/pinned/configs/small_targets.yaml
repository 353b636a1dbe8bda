_target_: lrtorch.infrared.SmallTargetsModel
dark: false
detector:
  _target_: lrtorch.infrared.Detector
  candidates: 12
  deviations: 10.0
  distinct: 0.19
  floor: 0.02
  min_score: 3.0
  noise: 0.6
  outline: grown
  share: 0.2
filter: tophat
head: builtin
low_rank:
  _target_: lrtorch.penalties.Schatten
  method: subspace
  p: 0.5
  rank: 4
  softened: true
  weight: 1.0
min_probability: 0.5
patches:
  _target_: lrtorch.infrared.PatchImage
  edges: 0.0
  float64: false
  norm: 0.5
  relative_to: longer
  relative_weight: null
  size: 32
  step: 28
  tile: 448
repair: true
solver:
  _target_: lrtorch.solvers.Admm
  compile: false
  data_dual: false
  graph_first: false
  growth: 4.0
  max_iter: 12
  mu: 600.0
  passes: 1
  stop_on_support: false
  tol: 0.05
sparse:
  _target_: lrtorch.penalties.ReweightedL1
  epsilon: 0.01
  nonnegative: true
  q: 0.5
  weight: 0.02
