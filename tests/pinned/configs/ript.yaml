_target_: lrtorch.infrared.InfraredModel
dark: false
detector:
  _target_: lrtorch.infrared.Detector
  candidates: 12
  deviations: 5.0
  distinct: 0.0
  floor: 0.02
  min_score: 3.15
  noise: 0.0
  outline: threshold
  share: 0.2
filter: tophat
head: null
low_rank:
  _target_: lrtorch.penalties.Unfoldings
  height: null
  term:
    _target_: lrtorch.penalties.Schatten
    method: gram
    p: 1
    rank: null
    softened: false
    weight: 1.0
  weight: 0.333
min_probability: 0.5
patches:
  _target_: lrtorch.infrared.PatchImage
  edges: 1.0
  float64: false
  norm: 0.5
  relative_to: longer
  relative_weight: null
  size: 30
  step: 10
  tile: 448
repair: true
solver:
  _target_: lrtorch.solvers.Admm
  compile: false
  data_dual: false
  graph_first: false
  growth: 1.5
  max_iter: 40
  mu: 100.0
  passes: 1
  stop_on_support: false
  tol: 0.01
sparse:
  _target_: lrtorch.penalties.LogSum
  epsilon: 0.0005
  nonnegative: true
  weight: 5.0e-06
