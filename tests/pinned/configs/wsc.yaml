_target_: lrtorch.segmentation.SegmentationModel
affinity:
  _target_: lrtorch.segmentation.SuperpixelAffinity
  bandwidth: 0.08
  distant: 0
  features: 0.6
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
  _target_: null
start:
  _target_: lrtorch.segmentation.Eigenmaps
  channels: 16
  weighted: true
