# Salient objects with no download: bfmn, and a head that learnt from dino's masks.
defaults:
  - bfmn
  - _self_

head: builtin
