# DNN-EMR's Tables 6 and 8, its learnt mixture, and the result against its rank, weights and iterations.
title: DNN-EMR
shared: {model: dnn_emr, paper: true}
tables:
  - title: Tables 6 and 8
    printed_on: ECSSD
    measures: [wf, or, auc, mae]
    note: >-
      With no graph, these weights make L zero and S the whole matrix. That row then equals
      the one with no decomposition. The graph term is what keeps L from vanishing.
    rows:
      DNN-EMR: {run: {}, printed: [0.544, 0.563, 0.819, 0.175]}
      DNN-EMR, our default: {run: {paper: false}}
      DNN-MR: {run: {model: dnn_mr}, printed: [0.539, 0.599, 0.816, 0.177]}
      With no graph: {run: {model.graph: none}}
      With no decomposition: {run: {model.solver: none}}
      With no post-processing: {run: {model.refinement: none}}
      SMD: {run: {model: smd}, printed: [0.539, 0.561, 0.812, 0.173]}
      SLR: {printed: [0.442, 0.474, 0.764, 0.252]}
      ULR: {printed: [0.351, 0.347, 0.755, 0.312]}
sweeps:
  model.low_rank.rank: [2, 5, 10, 25]
  model.sparse.weight: [0.01, 0.1, 1.0]
  model.graph.weight: [0.01, 0.1, 1.0]
  model.solver.max_iter:
    values: [1, 2, 5, 10, 20, 40, 100]
    run: {model.solver.tol: 0.0}  # exactly so many iterations
    measures: [wf, or, auc, mae]
