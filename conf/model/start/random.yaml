_target_: lrtorch.segmentation.Start
method: random
channels: 4
