"""What a cosmologist takes away: the error budget, the agreement of the surveys, and distances for other codes."""
