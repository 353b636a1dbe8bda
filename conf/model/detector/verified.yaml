# Each peak is checked against its surroundings, and outlined on the frame.
_target_: lrtorch.infrared.Detector
outline: grown
share: 0.28
floor: 0.02
deviations: 10.0
min_score: 2.9
candidates: 12
