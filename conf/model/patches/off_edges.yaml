defaults: [dense, _self_]
size: 30
step: 10
edges: 1.0
