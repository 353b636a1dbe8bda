# Each peak is checked against its surroundings, and outlined on the frame.
defaults: [paper, _self_]
outline: grown
share: 0.2
min_score: 3.0
candidates: 12
noise: 0.6
distinct: 0.19
