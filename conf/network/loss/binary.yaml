# Tell joint pairs from shuffled ones (eq. 13).
_target_: side.legacy.losses.Binary
negatives: 1 # for a whole survey. An additive network uses the whole batch
