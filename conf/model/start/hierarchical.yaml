_target_: lrtorch.segmentation.Start
method: hierarchical
channels: 4
