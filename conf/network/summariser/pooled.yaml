# An MLP of the mean over SNe, trained on whole surveys.
_target_: side.networks.Pooled
_partial_: true
width: 128
depth: 2
outputs: 32
