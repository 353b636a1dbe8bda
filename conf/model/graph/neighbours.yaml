# DNN-EMR's ensemble: three weightings on four numbers of nearest neighbours.
_target_: lrtorch.penalties.NeighbourEnsemble
weight: 0.02
method: cg
cg_steps: 2
size: 12
diversity: 1.0
