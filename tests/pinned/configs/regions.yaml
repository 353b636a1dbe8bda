_target_: lrtorch.segmentation.SegmentationModel
affinity:
  _target_: lrtorch.segmentation.SuperpixelAffinity
  bandwidth: 0.08
  distant: 0
  features: 0.6
clustering: kmeans
features:
  _target_: null
head: builtin
hierarchy:
  _target_: lrtorch.segmentation.Hierarchy
  colour: 0.12
  contact: 0.1
  embedding: 0.25
  feature_cost: 0.3
  features: 0.6
  half_cost: 0.33
  palette: 0.12
  size: 0.125
  texture: 0.2
level: 0.5
normalized: false
regions:
  _target_: lrtorch.segmentation.Oversegmentation
  cell: 10
  compactness: 10.0
  count: 1536
  iterations: 5
segments: null
solver:
  _target_: lrtorch.solvers.FlatEmbedding
  absolute: false
  alpha: 0.1
  cg_steps: 2
  compile: false
  epsilon: 1.0e-05
  inner: 3
  l1_steps: null
  max_iter: 150
  outer: 2
  p: 0.8
  penalty: 40000.0
  r_first: 600.0
  r_second: 1.0
  reweightings: 2
  tol: 0.05
  weighted: true
start:
  _target_: lrtorch.segmentation.Start
  channels: 4
  components: 6
  method: mixture
