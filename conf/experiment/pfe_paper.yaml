# PFE's Table I, and the options of its Table VII.
title: Piecewise flat embedding
shared: {model: pfe_ucm, paper: true}
tables:
  - title: Table I, segmentation by clustering
    printed_on: BSDS500
    measures: [covering_fixed, covering_dynamic, pri_fixed, pri_dynamic, vi_fixed, vi_dynamic]
    rows:
      swPFE 0.8, clustered:
        run: {model: pfe}
        printed: [0.500, 0.518, 0.753, 0.758, 1.972, 1.863]
      Clustered, our default: {run: {model: pfe, paper: false}}
      NCut:
        run: {model: ncut, paper: false}
        printed: [0.333, 0.405, 0.748, 0.757, 2.772, 2.388]
      SC:
        run: {model: wsc, paper: false, model.start.weighted: false}
        printed: [0.363, 0.445, 0.751, 0.768, 2.680, 2.243]
      WSC:
        run: {model: wsc, paper: false}
        printed: [0.369, 0.444, 0.750, 0.767, 2.628, 2.207]
  - title: Table VII, options of the hierarchy
    printed_on: BSDS500 with learnt boundaries
    measures: [f_op_ods, covering_ods, pri_ods, vi_ods]
    note: >-
      Only the rows that say so start from learnt boundaries, as all the printed ones do.
      The rows for p are close because p only sets each edge's threshold. In the paper's 20 steps
      a round, under one edge in a thousand reaches its threshold.
    rows:
      Spectral start, learnt boundaries: {run: {model: regions}, printed: [0.463, 0.680, 0.860, 1.293]}
      Spectral start: {run: {}}
      Spectral start, p = 0.5: {run: {model.solver.p: 0.5}, printed: [0.450, 0.666, 0.854, 1.316]}
      Spectral start, p = 1: {run: {model.solver.p: 1}, printed: [0.462, 0.672, 0.859, 1.315]}
      Hierarchical start: {run: {model.start: hierarchical}, printed: [0.465, 0.675, 0.860, 1.302]}
      Mixture start: {run: {model.start: mixture}, printed: [0.440, 0.665, 0.857, 1.330]}
      Colour start: {run: {model.start: colour}, printed: [0.443, 0.668, 0.858, 1.349]}
      Random start: {run: {model.start: random}, printed: [0.445, 0.664, 0.857, 1.364]}
      Spectral start, unweighted:
        run: {model.solver.weighted: false}
        printed: [0.438, 0.663, 0.856, 1.380]
      Hierarchical start, unweighted:
        run: {model.start: hierarchical, model.solver.weighted: false}
        printed: [0.437, 0.662, 0.856, 1.387]
      Mixture start, unweighted:
        run: {model.start: mixture, model.solver.weighted: false}
        printed: [0.435, 0.661, 0.857, 1.393]
      Hierarchy, our default: {run: {paper: false}}
      Hierarchy on learnt boundaries, our default: {run: {model: regions, paper: false}}
sweeps: {}
