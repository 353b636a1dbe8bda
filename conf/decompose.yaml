# The terms that decompose() means by each name. They suit a matrix of spectral norm one, and do not
# follow the models' options, which are tuned for images. A sparse term's weight comes from the
# matrix's shape. A name that is not here is read from conf/model.
low_rank:
  nuclear: {_target_: lrtorch.penalties.Schatten, p: 1, method: auto}
  schatten23: {_target_: lrtorch.penalties.Schatten, p: 0.667, method: auto}
  schatten12: {_target_: lrtorch.penalties.Schatten, p: 0.5, method: auto}
  schatten_p: {_target_: lrtorch.penalties.Schatten, p: 0.8, method: auto}
  # The softened threshold is no proximal step, and goes on shrinking L as mu grows: pair it with l12.
  softened_schatten12: {_target_: lrtorch.penalties.Schatten, p: 0.5, method: auto, softened: true}
  carried_schatten12: {_target_: lrtorch.penalties.Schatten, p: 0.5, method: subspace, rank: 8, softened: true}
  factored_nuclear: {_target_: lrtorch.penalties.FactoredSchatten, p: 1, rank: auto}
  factored_schatten23: {_target_: lrtorch.penalties.FactoredSchatten, p: 0.667, rank: auto}
  factored_schatten12: {_target_: lrtorch.penalties.FactoredSchatten, p: 0.5, rank: auto}
  bilinear: {_target_: lrtorch.penalties.FactoredSchatten, p: 0.667, rank: auto, split_product: true}
  partial_sum: {_target_: lrtorch.penalties.PartialSum, ratio: 0.3, method: gram}
  log_sum:
    _target_: lrtorch.penalties.Lifted
    penalty: {_target_: lrtorch.penalties.LogSum, weight: 1.0, epsilon: 1.0}
    method: auto
  mcp:
    _target_: lrtorch.penalties.Lifted
    penalty: {_target_: lrtorch.penalties.MCP, weight: 1.0, gamma: 1.0}
    method: auto
  # Three-way terms, for dim=(rows, columns, tubes).
  tubal:
    _target_: lrtorch.penalties.Tubal
    term: {_target_: lrtorch.penalties.Schatten, weight: 1.0, p: 1, method: gram}
  tubal_schatten23:
    _target_: lrtorch.penalties.Tubal
    term: {_target_: lrtorch.penalties.Schatten, weight: 1.0, p: 0.667, method: gram}
  tubal_schatten12:
    _target_: lrtorch.penalties.Tubal
    term: {_target_: lrtorch.penalties.Schatten, weight: 1.0, p: 0.5, method: gram}
  unfoldings:
    _target_: lrtorch.penalties.Unfoldings
    weight: 0.333
    term: {_target_: lrtorch.penalties.Schatten, weight: 1.0, p: 1, method: gram}
sparse:
  l1: {_target_: lrtorch.penalties.L1}
  l23: {_target_: lrtorch.penalties.L23}
  l12: {_target_: lrtorch.penalties.L12}
  lp: {_target_: lrtorch.penalties.Lp, p: 0.8}
  mcp: {_target_: lrtorch.penalties.MCP, gamma: 1.0}
  log_sum: {_target_: lrtorch.penalties.LogSum, epsilon: 1.0}
  positive_log_sum: {_target_: lrtorch.penalties.LogSum, epsilon: 1.0, nonnegative: true}
  positive_l1: {_target_: lrtorch.penalties.L1, nonnegative: true}
  l21: {_target_: lrtorch.penalties.L21}
  tree: {_target_: lrtorch.penalties.TreeNorm, norm: l1_scaling}
  # With epsilon = q a zero entry weighs one, as in plain l1.
  reweighted_l1: {_target_: lrtorch.penalties.ReweightedL1, q: 0.5, epsilon: 0.5}
  positive_reweighted_l1: {_target_: lrtorch.penalties.ReweightedL1, q: 0.5, epsilon: 0.5, nonnegative: true}
graph:
  laplacian: {_target_: lrtorch.penalties.Laplacian, weight: 0.02, method: cg, cg_steps: 2}
  ensemble: {_target_: lrtorch.penalties.EnsembleLaplacian, weight: 0.02, method: cg, cg_steps: 2, size: 12, diversity: 1.0}
