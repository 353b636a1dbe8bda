# The thesis's Table 3.1, and the result against its rank, weights and iterations.
title: Zhang's thesis, chapter 3
shared: {model: group_s23, paper: true}
tables:
  - title: Table 3.1
    printed_on: ECSSD
    measures: [wf, or, auc, mae]
    note: >-
      With no Laplacian, these weights make L zero and S the whole matrix. That row then equals
      the one with no decomposition. The graph term is what keeps L from vanishing.
    rows:
      q = 2/3: {run: {}, printed: [0.542, 0.562, 0.813, 0.173]}
      q = 1: {run: {model: group_s1}, printed: [0.542, 0.563, 0.813, 0.174]}
      q = 1/2: {run: {model: group_s12}, printed: [0.540, 0.554, 0.820, 0.179]}
      q = 2/3, our default: {run: {paper: false}}
      With no Laplacian: {run: {model.graph: none}}
      With no decomposition: {run: {model.solver: none}}
      With no post-processing: {run: {model.refinement: none}}
      SMD: {run: {model: smd}, printed: [0.517, 0.523, 0.775, 0.227]}
      DIMD: {printed: [0.534, 0.548, 0.819, 0.181]}
      SLR: {printed: [0.442, 0.474, 0.764, 0.252]}
      ULR: {printed: [0.351, 0.347, 0.755, 0.312]}
sweeps:
  model.low_rank.rank: [2, 5, 10, 25]
  model.sparse.weight: [0.01, 0.04, 0.16]
  model.graph.weight: [0.06, 0.6, 6.0]
  model.solver.max_iter:
    values: [1, 2, 5, 10, 20, 40, 100]
    run: {model.solver.tol: 0.0}  # exactly so many iterations
    measures: [wf, or, auc, mae]
