"""python -m side: the list of commands."""

import sys

from side.errors import suggest

COMMANDS = {
    "inspect": "show what is read and kept of a survey, and every problem",
    "fit": "fit each SN under a known population, with no training",
    "train": "train the ratio estimator, and give the posteriors",
    "refit": "other priors, effects or SNe for a finished run, without training",
    "distances": "a finished run's distances at redshift nodes, for Cobaya and CosmoSIS",
    "alternatives": "how a finished run's results move under other calibrations, cuts and samples",
    "infer": "apply a finished run to other photometry on its cadence",
    "validate": "test a finished run's pulls and coverage on fresh simulations",
    "fit_sed": "train a BayeSN model on your own light curves",
    "mcmc": "sample the same model exactly, by NUTS",
    "compare": "put runs side by side",
    "forecast": "the expected errors of a planned survey",
    "simulate": "write a mock survey as SNANA files",
    "store": "show or clear the stored simulations",
}

if __name__ == "__main__":
    if (asked := sys.argv[1:2]) and asked[0] in COMMANDS:
        sys.exit(f"Error: a command follows a dot. Type: python -m side.{asked[0]}")
    if asked and asked[0] not in ("-h", "--help", "help"):
        sys.exit(f"Error: side has no command {asked[0]!r}. {suggest(asked[0], COMMANDS)}")
    print("side: simulation-based inference on Type Ia supernova light curves.\n")
    print(*(f"  python -m side.{name:<12} {purpose}" for name, purpose in COMMANDS.items()), sep="\n")
    print("\nEach takes KEY=VALUE options and --help. Try: python -m side.train")
