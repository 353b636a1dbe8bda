_target_: lrtorch.segmentation.SegmentationModel
affinity:
  _target_: lrtorch.segmentation.PixelAffinity
  bandwidth: 0.06
  features: 0.6
  radius: 3
  shrink: 3
clustering: kmeans
features:
  _target_: null
head: null
hierarchy:
  _target_: null
level: 0.5
normalized: false
regions:
  _target_: lrtorch.segmentation.Oversegmentation
  cell: 10
  compactness: 10.0
  count: 1536
  iterations: 5
segments: 7
solver:
  _target_: lrtorch.solvers.FlatEmbedding
  absolute: true
  alpha: 0.1
  cg_steps: 30
  compile: false
  epsilon: 1.0e-05
  inner: 8
  l1_steps: 40
  max_iter: 20
  outer: 5
  p: 0.8
  penalty: 40000.0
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
