# Pick the true parameters among many.
_target_: side.legacy.losses.Contrastive
negatives: 31 # for a whole survey. An additive network uses the whole batch
