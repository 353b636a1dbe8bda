# PFE's Table I, the options of its Table VII, and its Figures 4 and 13.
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
  - title: Figure 4, the energy in two stages
    measures: [covering_fixed, pri_fixed, vi_fixed]
    note: >-
      The energies are plotted below. All four take 150 steps, with p = 1, a penalty of 1000 and
      r = 100 in stage one. Stage two begins after step 50.
    rows:
      One stage:
        run:
          <<: &energy
            model: pfe
            model.solver.p: 1
            model.solver.penalty: 1000.0
            model.solver.r_first: 100.0
            model.solver.r_second: 100.0
            model.solver.inner: 10
            model.solver.outer: 5
            model.solver.l1_steps: 100
          model.solver.outer: 14
          model.solver.l1_steps: 10  # at the same r, this is one more round of stage one
      Two stages, r = 100: {run: *energy}
      Two stages, r = 10: {run: {<<: *energy, model.solver.r_second: 10.0}}
      Two stages, r = 1: {run: {<<: *energy, model.solver.r_second: 1.0}}
# Figure 13: five measures against p, lambda and the neighbourhood's radius.
sweeps:
  model.solver.p:
    values: [0.5, 0.6, 0.7, 0.8, 0.9]
    measures: &five [boundary_f_ods, f_op_ods, covering_ods, pri_ods, vi_ods]
  model.solver.penalty: {values: [1000, 4000, 7000, 10000], measures: *five}
  model.affinity.radius: {values: [2, 3, 4, 5], measures: *five}
