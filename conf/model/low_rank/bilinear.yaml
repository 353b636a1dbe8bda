# BFMN's splitting of factored_schatten23.
defaults: [factored_nuclear, _self_]
p: 0.667
rank: 16  # the paper has 25, which is slower and no better
split_product: true
