_target_: lrtorch.saliency.SaliencyModel
centred: false
crop_bars: false
drawing: flat
features:
  _target_: lrtorch.saliency.ColourTexture
  colour: 1.0
  texture: 1.0
graph:
  _target_: lrtorch.penalties.Laplacian
  cg_steps: 2
  method: cholesky
  weight: 0.1125
graph_on: colour
head: null
low_rank:
  _target_: lrtorch.penalties.FactoredSchatten
  method: svd
  p: 0.5
  rank: 25
  split_product: false
  weight: 1.0
  zero_copies: true
normalized: false
prior:
  _target_: lrtorch.saliency.ConnectivityPrior
  bandwidth: 7.0
  centre: 0.25
prior_margin: 0.0
prior_on_features: 1.0
prior_on_weights: 1.0
refinement:
  _target_: lrtorch.saliency.Smoothing
  cg_steps: 10
  colour: 6.5
  contrast: 8.0
  reach: 0.4
regions:
  _target_: lrtorch.saliency.Superpixels
  cell: 14
  compactness: 20.0
  grid: 14
  iterations: 10
  max_neighbours: null
solver:
  _target_: lrtorch.solvers.Admm
  compile: false
  data_dual: false
  graph_first: true
  growth: 1.1
  max_iter: 400
  mu: 0.1
  passes: 1
  stop_on_support: false
  tol: 0.001
sparse:
  _target_: lrtorch.penalties.TreeNorm
  norm: l1_scaling
  weight: 0.06
split: true
tree_levels: 4
