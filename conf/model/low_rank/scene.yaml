# For clips: at most so many directions, of which those above the noise are kept.
defaults: [nuclear, _self_]
method: subspace
rank: 8
