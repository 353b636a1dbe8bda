_target_: lrtorch.penalties.MCP
weight: 0.15
gamma: 10.0
