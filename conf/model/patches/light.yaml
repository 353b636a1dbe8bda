defaults: [dense, _self_]
size: 32
step: 24
