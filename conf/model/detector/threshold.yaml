# The paper's adaptive threshold, less the blobs that are lost in clutter.
_target_: lrtorch.infrared.Detector
outline: threshold
share: 0.2
floor: 0.02
deviations: 5.0
min_score: 3.15
candidates: 12
