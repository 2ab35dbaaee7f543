"""The sum over the redshifts that an object without a spectrum may have."""
