_target_: lrtorch.saliency.SaliencyModel
centred: true
crop_bars: true
drawing: guided
features:
  _target_: lrtorch.saliency.Dino
  precision: auto
  side: 392
  weights: facebook/dinov2-small
graph:
  _target_: null
graph_on: colour
head: builtin
low_rank:
  _target_: lrtorch.penalties.Schatten
  method: gram
  p: 1
  rank: null
  softened: false
  weight: 1.0
normalized: false
prior:
  _target_: lrtorch.saliency.SemanticPrior
  centre: 0.35
prior_margin: 0.01
prior_on_features: 0.0
prior_on_weights: 2.0
refinement:
  _target_: lrtorch.saliency.MeanField
  colour: 5.0
  coupling: 4.0
  margin: 0.1
  reach: 0.12
  steps: 4
  vote_slope: 10.0
regions:
  _target_: lrtorch.saliency.Superpixels
  cell: 7
  compactness: 15.0
  grid: 30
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
  _target_: lrtorch.penalties.L21
  weight: 0.5
split: true
tree_levels: 4
