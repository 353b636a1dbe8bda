_target_: lrtorch.infrared.InfraredModel
dark: false
detector:
  _target_: lrtorch.infrared.Detector
  candidates: 128
  deviations: 15.0
  distinct: 0.0
  floor: 0.02
  min_score: 0.0
  noise: 0.0
  outline: threshold
  share: 0.0
filter: tophat
head: null
low_rank:
  _target_: lrtorch.penalties.PartialSum
  method: svd
  rank: null
  ratio: 0.03
  weight: 1.0
min_probability: 0.5
patches:
  _target_: lrtorch.infrared.PatchImage
  edges: 0.0
  float64: true
  norm: 0.5
  relative_to: shorter
  relative_weight: 1.0
  size: 50
  step: 10
  tile: null
repair: false
solver:
  _target_: lrtorch.solvers.Admm
  compile: false
  data_dual: true
  graph_first: false
  growth: 1.5
  max_iter: 80
  mu: 2.5
  passes: 1
  stop_on_support: false
  tol: 1.0e-07
sparse:
  _target_: lrtorch.penalties.L1
  nonnegative: true
  weight: 0.04
