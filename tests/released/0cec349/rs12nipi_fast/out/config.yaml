input: /tmp/tmpq_74nrgf/rs12nipi_fast/in
output: /tmp/tmpq_74nrgf/rs12nipi_fast/out
truth: /tmp/tmpq_74nrgf/rs12nipi_fast/truth
maps: null
boundaries: null
head: null
fit: null
frames: null
cutouts: false
device: auto
compile: false
batch_size: 16
workers: 2
resume: false
overwrite: false
max_pixels: 300000000
metric: null
model:
  _target_: lrtorch.infrared.InfraredModel
  dark: false
  repair: true
  filter: tophat
  patches:
    _target_: lrtorch.infrared.PatchImage
    size: 32
    step: 24
    tile: 448
    norm: 0.5
  low_rank:
    _target_: lrtorch.penalties.Schatten
    weight: 1.0
    p: 0.5
    method: subspace
    rank: 4
    softened: true
  sparse:
    _target_: lrtorch.penalties.ReweightedL1
    weight: 0.02
    nonnegative: true
    q: 0.5
    epsilon: 0.01
  solver:
    _target_: lrtorch.solvers.Admm
    mu: 600.0
    growth: 4.0
    tol: 0.05
    max_iter: 12
  detector:
    _target_: lrtorch.infrared.Detector
    outline: grown
    share: 0.2
    floor: 0.02
    deviations: 10.0
    min_score: 3.0
    candidates: 12
    noise: 0.6
    distinct: 0.19
levels: null
labels: null
ignore: null
