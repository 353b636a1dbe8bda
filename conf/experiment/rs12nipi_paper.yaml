# RS1/2NIPI's Tables 3, 5 and 6, and the result against the settings of its Figure 17.
title: RS1/2NIPI
shared: {model: rs12nipi, paper: true}
tables:
  - title: Tables 3, 5 and 6
    printed_on: the paper's sequence 1
    measures: [lsnr_gain, scr_gain, bsf, seconds, pd, fa, niou]
    rows:
      RS1/2NIPI: {run: {}, printed: [Inf, Inf, Inf, 12.64]}
      RS1/2NIPI, our default: {run: {paper: false}}
      With no reweighting: {run: {model: s12nipi}}
      IPI:
        run: {model: ipi, paper: false, model.detector: paper}
        printed: [290.52, 6224.76, 23945.68, 43.9]
      ReWIPI:
        run: {model: rewipi, paper: false, model.detector: paper}
        printed: [Inf, Inf, Inf, 72.37]
      NIPPS:
        run: {model: nipps, paper: false, model.detector: paper}
        printed: [13.12, 187.23, 233.74, 12.20]
      RIPT:
        run: {model: ript, paper: false, model.detector: paper}
        printed: [Inf, Inf, Inf, 7.54]
      TopHat: {run: {model: tophat, paper: false}, printed: [1.90, 10.85, 11.16, 0.015]}
      MaxMedian: {run: {model: max_median, paper: false}, printed: [2.95, 8.57, 9.21, 2.58]}
      MPCM: {run: {model: mpcm, paper: false}, printed: [7.20, 25.23, 2403.02, 0.062]}
      SMSL: {printed: [2.57, 12.20, 35.42, 2.08]}
      WLDM: {printed: [7.98, 23.42, 88.15, 3.47]}
      LSM: {printed: [6.90, 30.09, 1093.71, 0.012]}
sweeps:
  model.patches.size: [30, 40, 50]
  model.patches.step: [10, 12, 18]
  model.sparse.weight: [0.01, 0.02, 0.03]
  model.sparse.q: [0.1, 0.5, 0.9]
