# What paper=true changes in each model, so that it runs the paper's whole method.
smd: &saliency
  regions: paper
  features.colour: 1.0
  features.texture: 1.0
  prior: connectivity
  prior_on_features: 1.0
  prior_on_weights: 1.0
  centred: false
  solver: paper
  solver.graph_first: true
  graph.method: cholesky
  sparse.weight: 0.35
  graph.weight: 1.1
# With the printed graph (graph_on: features) and these weights, L is zero. So SMD's graph stays.
group_s1: &thesis
  <<: *saliency
  low_rank.rank: 25
  low_rank.zero_copies: true
  solver.tol: 1.0e-3  # the thesis and BFMN print none, and float32 cannot always reach 1e-5
  sparse.weight: 0.3
  graph.weight: 0.925
group_s23:
  <<: *thesis
  sparse.weight: 0.04
  graph.weight: 0.6
group_s12:
  <<: *thesis
  sparse.weight: 0.06
  graph.weight: 0.1125
bfmn:
  <<: *thesis
  solver.graph_first: false
  prior_on_weights: 0.0
  sparse.weight: 0.1
  graph.weight: 0.05
# This paper searches the powers of ten for its weights, and prints none.
dnn_mr: &double_nuclear
  <<: *thesis
  low_rank.rank: auto
  tree_levels: 5
  solver.passes: 5
  solver.tol: 1.0e-5
  sparse.weight: 0.1
  graph.weight: 1.0
dnn_emr:
  <<: *double_nuclear
  graph.diversity: 1.0
rs12nipi: &infrared
  low_rank: softened_schatten12
  low_rank.method: svd
  solver: patches_paper
  solver.data_dual: true
  detector: paper
s12nipi: *infrared
pfe: &clustering
  affinity: pixels
  solver: flat_paper
  solver.absolute: true
  solver.tol: 0.0
  solver.max_iter: 20
  solver.l1_steps: 40
  solver.cg_steps: 30
pfe_ucm: &hierarchy
  <<: *clustering
  solver.cg_steps: 6  # under this lower penalty, more change nothing
  start: spectral
  affinity.radius: 5
  solver.penalty: 4000.0
  solver.alpha: 50.0
  solver.epsilon: 0.01
  hierarchy.embedding: 0.5
  hierarchy.colour: 0.0
  hierarchy.texture: 0.0
  hierarchy.palette: 0.0
  hierarchy.size: 0.0
regions: *hierarchy
