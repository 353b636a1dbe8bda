_target_: lrtorch.segmentation.SegmentationModel
affinity:
  _target_: lrtorch.segmentation.PixelAffinity
  bandwidth: 0.06
  features: 0.6
  radius: 5
  shrink: 3
clustering: kmeans
features:
  _target_: null
head: null
hierarchy:
  _target_: lrtorch.segmentation.Hierarchy
  colour: 0.0
  contact: 0.0
  embedding: 0.5
  feature_cost: 0.5
  features: 0.6
  half_cost: 0.3
  palette: 0.0
  size: 0.0
  texture: 0.0
level: 0.6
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
  absolute: true
  alpha: 50.0
  cg_steps: 6
  compile: false
  epsilon: 0.01
  inner: 8
  l1_steps: 40
  max_iter: 20
  outer: 5
  p: 0.8
  penalty: 4000.0
  r_first: 600.0
  r_second: 10.0
  reweightings: 5
  tol: 0.0
  weighted: true
start:
  _target_: lrtorch.segmentation.Start
  channels: 4
  components: 6
  method: spectral
