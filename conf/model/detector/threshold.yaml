# The paper's adaptive threshold, less the blobs that are lost in clutter.
defaults: [paper, _self_]
share: 0.2
deviations: 5.0
min_score: 3.15
candidates: 12
