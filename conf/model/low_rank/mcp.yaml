_target_: lrtorch.penalties.Lifted
weight: 1.0
penalty:
  _target_: lrtorch.penalties.MCP
  weight: 1.0
  gamma: 20.0
method: gram
rank: null
