# RS1/2NIPI's Tables 3, 5 and 6, and the result against the settings of its Figure 17.
title: RS1/2NIPI
shared: {model: rs12nipi, paper: true}
tables:
  - title: Tables 3, 5 and 6
    printed_on: the paper's sequence 1
    measures: [lsnr_gain, scr_gain, bsf, seconds, pd, fa, niou]
    note: >-
      The paper takes patches of 30 pixels for its sequences, and of 50 for single frames.
      Every row but our default ends in the paper's adaptive threshold.
    rows:
      RS1/2NIPI: {run: {model.patches.size: 30}, printed: [Inf, Inf, Inf, 12.64]}
      RS1/2NIPI, for single frames: {run: {}}
      RS1/2NIPI, our default: {run: {paper: false}}
      With no reweighting: {run: {model: s12nipi}}
      IPI: {run: {model: ipi}, printed: [290.52, 6224.76, 23945.68, 43.9]}
      ReWIPI: {run: {model: rewipi}, printed: [Inf, Inf, Inf, 72.37]}
      NIPPS: {run: {model: nipps}, printed: [13.12, 187.23, 233.74, 12.20]}
      RIPT: {run: {model: ript}, printed: [Inf, Inf, Inf, 7.54]}
      TopHat:
        run:
          <<: &filter
            paper: false
            model.repair: false
            model.detector.share: 0.0
            model.detector.deviations: 15.0
          model: tophat
        printed: [1.90, 10.85, 11.16, 0.015]
      MaxMedian: {run: {<<: *filter, model: max_median}, printed: [2.95, 8.57, 9.21, 2.58]}
      MPCM: {run: {<<: *filter, model: mpcm}, printed: [7.20, 25.23, 2403.02, 0.062]}
      SMSL: {printed: [2.57, 12.20, 35.42, 2.08]}
      WLDM: {printed: [7.98, 23.42, 88.15, 3.47]}
      LSM: {printed: [6.90, 30.09, 1093.71, 0.012]}
sweeps:
  model.patches.size: [30, 40, 50]
  model.patches.step: [10, 12, 18]
  model.patches.relative_weight: [0.5, 1.0, 1.5]
  model.sparse.q: [0.1, 0.5, 0.9]
