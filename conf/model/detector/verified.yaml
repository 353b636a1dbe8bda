# Each peak is checked against its surroundings, and outlined on the frame.
_target_: lrtorch.infrared.Detector
outline: grown
share: 0.2
floor: 0.02
deviations: 10.0
min_score: 3.0
candidates: 12
noise: 0.6
distinct: 0.19
