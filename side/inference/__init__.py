"""From each SN's ratio to posteriors: integration over the population, sampling and evidences."""
