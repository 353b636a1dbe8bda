# No decomposition: the sparse part is the data.
_target_: null
