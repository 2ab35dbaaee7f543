"""From photometry to each SN's best fit and its normal likelihood. Nothing here is learned."""
