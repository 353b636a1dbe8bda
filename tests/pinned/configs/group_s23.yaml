_target_: lrtorch.saliency.SaliencyModel
centred: true
crop_bars: true
drawing: guided
features:
  _target_: lrtorch.saliency.ColourTexture
  colour: 3.0
  texture: 0.5
graph:
  _target_: lrtorch.penalties.Laplacian
  cg_steps: 2
  method: cg
  weight: 0.02
graph_on: colour
head: null
low_rank:
  _target_: lrtorch.penalties.FactoredSchatten
  method: svd
  p: 0.667
  rank: 25
  split_product: false
  weight: 1.0
  zero_copies: false
normalized: false
prior:
  _target_: lrtorch.saliency.BoundaryPrior
  bandwidth: 0.02
  centre: 0.22
  cg_steps: 12
prior_margin: 0.01
prior_on_features: 0.0
prior_on_weights: 3.0
refinement:
  _target_: lrtorch.saliency.Smoothing
  cg_steps: 10
  colour: 6.5
  contrast: 8.0
  reach: 0.4
regions:
  _target_: lrtorch.saliency.Superpixels
  cell: 6
  compactness: 20.0
  grid: 16
  iterations: 3
  max_neighbours: 24
solver:
  _target_: lrtorch.solvers.Admm
  compile: false
  data_dual: false
  graph_first: false
  growth: 1.5
  max_iter: 60
  mu: 0.1
  passes: 1
  stop_on_support: false
  tol: 0.01
sparse:
  _target_: lrtorch.penalties.TreeNorm
  norm: l1_scaling
  weight: 0.8
split: true
tree_levels: 4
