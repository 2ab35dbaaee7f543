# Sum over SNe. With an inner-product ratio, every SN is a training example.
_target_: side.networks.Additive
_partial_: true
