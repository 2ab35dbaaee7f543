# An MLP of all SNe side by side, trained on whole surveys (table 2).
_target_: side.networks.Concatenated
_partial_: true
width: 256
depth: 3
outputs: 256
dropout: 0.5
