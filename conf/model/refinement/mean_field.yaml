_target_: lrtorch.saliency.MeanField
colour: 5.0
reach: 0.12
coupling: 4.0
margin: 0.1
steps: 4
vote_slope: 10.0
