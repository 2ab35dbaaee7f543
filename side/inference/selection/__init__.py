"""P(selected | Θ): the probability that a survey keeps each of its SNe, which divides that SN's likelihood."""
