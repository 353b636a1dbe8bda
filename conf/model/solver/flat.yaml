# A looser constraint than the paper's, which gives flatter channels.
defaults: [flat_paper, _self_]
r_second: 1.0
outer: 3
reweightings: 2
max_iter: 150
cg_steps: 2
