"""One SN's ratio, integrated over its population. The loss and the posterior both use these integrals."""
