"""From each SN's ratio to the posterior of the globals, and then to that of each SN."""
