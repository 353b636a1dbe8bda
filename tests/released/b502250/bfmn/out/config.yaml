input: /tmp/tmp5wfv8rl8/bfmn/in
output: /tmp/tmp5wfv8rl8/bfmn/out
truth: /tmp/tmp5wfv8rl8/bfmn/truth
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
  _target_: lrtorch.saliency.SaliencyModel
  prior_on_features: 0.0
  prior_on_weights: 3.0
  centred: true
  normalized: false
  head: null
  graph_on: colour
  tree_levels: 4
  regions:
    _target_: lrtorch.saliency.Superpixels
    grid: 16
    cell: 6
    compactness: 20.0
    iterations: 3
  features:
    _target_: lrtorch.saliency.ColourTexture
    colour: 3.0
    texture: 0.5
  prior:
    _target_: lrtorch.saliency.BoundaryPrior
    centre: 0.22
    bandwidth: 0.02
  low_rank:
    _target_: lrtorch.penalties.FactoredSchatten
    weight: 1.0
    p: 0.667
    rank: 16
    method: svd
    split_product: true
  sparse:
    _target_: lrtorch.penalties.L23
    weight: 0.05
  graph:
    _target_: lrtorch.penalties.Laplacian
    weight: 0.02
    method: cg
    cg_steps: 1
  solver:
    _target_: lrtorch.solvers.Admm
    mu: 0.08
    growth: 3.0
    tol: 0.12
    max_iter: 60
  refinement:
    _target_: lrtorch.saliency.Smoothing
    colour: 6.5
    reach: 0.4
    contrast: 8.0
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
