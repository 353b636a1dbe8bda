# What paper=true changes in each model, so that it runs the paper's whole method.
# The saliency weights are those printed, but for the double nuclear models. SMD's are from its code.
smd: &saliency
  crop_bars: false
  regions: paper
  regions.max_neighbours: null
  features.colour: 1.0
  features.texture: 1.0
  prior: connectivity
  prior_on_features: 1.0
  prior_on_weights: 1.0
  prior_margin: 0.0
  centred: false
  solver: paper
  solver.graph_first: true
  graph.method: cholesky
  sparse.weight: 0.35
  graph.weight: 1.1
  drawing: flat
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
  low_rank.rank: qr
  tree_levels: 5
  solver.passes: 5
  solver.tol: 1.0e-5
  sparse.weight: 0.1
  graph.weight: 1.0
dnn_emr:
  <<: *double_nuclear
  graph.diversity: 1.0
# The infrared models follow Table 2 of RS1/2NIPI. patches.relative_weight is its L.
ipi: &patch_matrix
  <<: &infrared
    repair: false
    patches.tile: null
    patches.float64: true
    solver: patches_paper
    solver.data_dual: true
    solver.tol: 1.0e-7
    detector: paper
    detector.share: 0.0
    detector.deviations: 15.0
  patches.step: 10
  patches.relative_weight: 1.0
  patches.relative_to: shorter
  low_rank.method: svd
nipps: *patch_matrix
rewipi:
  <<: *patch_matrix
  low_rank.penalty.weight: 1.0
  sparse.epsilon: 0.04
ript:
  <<: *infrared
  patches.relative_weight: 0.005  # L = 0.5, times epsilon: a zero entry's reweighting is then one
  patches.relative_to: tensor
  low_rank.weight: 1.0
  low_rank.term.method: svd
  sparse.epsilon: 0.01
  solver.stop_on_support: true
rs12nipi: &half_threshold
  <<: *infrared
  patches.relative_weight: 1.0
  low_rank: softened_schatten12
  low_rank.method: svd
  solver.stop_on_support: true
s12nipi:
  <<: *half_threshold
  patches.relative_weight: 10.0  # ours, since the table has no row for it
pfe: &clustering
  affinity: pixels
  solver: flat_paper
  solver.absolute: true
  solver.tol: 0.0
  solver.max_iter: 20
  solver.l1_steps: 40
  solver.cg_steps: 30
regions: &hierarchy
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
  hierarchy.contact: 0.0
pfe_ucm:
  <<: *hierarchy
  level: 0.6  # ours: the paper scores the set's best level, and prints none
