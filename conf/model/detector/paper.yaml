# The paper's adaptive threshold, at least a share of the peak. It finds something in most frames.
_target_: lrtorch.infrared.Detector
outline: threshold
share: 0.3
floor: 0.02
deviations: 10.0
min_score: 0.0
candidates: 128
