# BFMN's splitting of factored_schatten23.
_target_: lrtorch.penalties.FactoredSchatten
weight: 1.0
p: 0.667
rank: 16  # the paper has 25, which is slower and no better
method: svd
split_product: true
