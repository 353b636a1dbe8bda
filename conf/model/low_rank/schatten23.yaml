defaults: [nuclear, _self_]
p: 0.667
