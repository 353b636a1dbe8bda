# BFMN's Table II, its ablations, and the result against its rank, weights and iterations.
title: BFMN
shared: {model: bfmn, paper: true}
tables:
  - title: Table II, and the ablations of Figures 3 to 5
    printed_on: ECSSD
    measures: [wf, or, auc, mae]
    rows:
      BFMN: {run: {}, printed: [0.527, 0.542, 0.820, 0.187]}
      BFMN, our default: {run: {paper: false}}
      With the nuclear norm: {run: {model.low_rank: nuclear}}
      With the l1 norm: {run: {model.sparse: l1, model.sparse.weight: 0.1}}
      With no Laplacian: {run: {model.graph: none}}
      With no decomposition: {run: {model.solver: none}}
      With no post-processing: {run: {model.refinement: none}}
      SMD: {run: {model: smd}, printed: [0.517, 0.523, 0.775, 0.227]}
      WLRR: {printed: [0.500, 0.499, 0.819, 0.211]}
      SLR: {printed: [0.442, 0.474, 0.764, 0.252]}
      ULR: {printed: [0.351, 0.347, 0.755, 0.312]}
sweeps:
  model.low_rank.rank: [2, 5, 10, 25]
  model.sparse.weight: [0.01, 0.03, 0.1, 0.3]
  model.graph.weight: [0.005, 0.05, 0.5]
  model.solver.max_iter:
    values: [1, 2, 5, 10, 20, 40, 100]
    run: {model.solver.tol: 0.0}  # exactly so many iterations
    measures: [wf, or, auc, mae]
