# What the infrared models share.
_target_: lrtorch.infrared.InfraredModel
dark: false
repair: true
filter: tophat
