# DNN-EMR's ensemble: three weightings on four numbers of nearest neighbours.
defaults: [ensemble, _self_]
_target_: lrtorch.penalties.NeighbourEnsemble
