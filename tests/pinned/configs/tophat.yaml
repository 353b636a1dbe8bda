_target_: lrtorch.infrared.InfraredModel
dark: false
detector:
  _target_: lrtorch.infrared.Detector
  candidates: 128
  deviations: 10.0
  distinct: 0.0
  floor: 0.02
  min_score: 0.0
  noise: 0.0
  outline: threshold
  share: 0.3
filter: tophat
head: null
low_rank:
  _target_: lrtorch.penalties.Schatten
  method: gram
  p: 1
  rank: null
  softened: false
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
  step: 24
  tile: 448
repair: true
solver:
  _target_: null
sparse:
  _target_: lrtorch.penalties.L1
  nonnegative: false
  weight: 0.15
