# For clips: at most so many directions, of which those above the noise are kept.
_target_: lrtorch.penalties.Schatten
weight: 1.0
p: 1
method: subspace
rank: 8
