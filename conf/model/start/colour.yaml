_target_: lrtorch.segmentation.Start
method: colour
channels: 4
