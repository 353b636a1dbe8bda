input: /tmp/tmp5wfv8rl8/pfe_ucm/in
output: /tmp/tmp5wfv8rl8/pfe_ucm/out
truth: /tmp/tmp5wfv8rl8/pfe_ucm/truth
maps: null
boundaries: null
head: null
fit: null
frames: null
cutouts: false
device: auto
compile: false
batch_size: 16
workers: 2
resume: false
overwrite: false
max_pixels: 300000000
metric: null
model:
  _target_: lrtorch.segmentation.SegmentationModel
  segments: null
  level: 0.5
  normalized: false
  clustering: kmeans
  regions:
    _target_: lrtorch.segmentation.Oversegmentation
    count: 1536
    cell: 10
    compactness: 10.0
    iterations: 5
  features:
    _target_: null
  affinity:
    _target_: lrtorch.segmentation.SuperpixelAffinity
    bandwidth: 0.08
  start:
    _target_: lrtorch.segmentation.Start
    method: mixture
    channels: 4
  solver:
    _target_: lrtorch.solvers.FlatEmbedding
    p: 0.8
    penalty: 40000.0
    r_first: 600.0
    r_second: 1.0
    outer: 2
    inner: 3
    reweightings: 2
    alpha: 0.1
    epsilon: 1.0e-05
    tol: 0.05
    max_iter: 150
    cg_steps: 2
    weighted: true
  hierarchy:
    _target_: lrtorch.segmentation.Hierarchy
    embedding: 0.25
    colour: 0.06
    texture: 0.2
    size: 0.15
    palette: 0.12
    features: 0.6
    half_cost: 0.3
    feature_cost: 0.5
levels: null
labels: null
ignore: null
mask_format: auto
mask_background: null
export: null
size: null
steps: null
cache: null
cache_size: 10
dataset: null
classes: null
min_confidence: 0.0
min_area: 0
val_share: 0.2
