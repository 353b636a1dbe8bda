# For a hierarchy, which needs the embedding's jumps and not its last digits.
defaults: [flat_paper, _self_]
r_second: 1.0
outer: 2
inner: 3
reweightings: 2
tol: 0.05
max_iter: 150
cg_steps: 2
