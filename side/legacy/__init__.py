"""The estimators that learn the globals' ratio directly: `network=additive` and `network=paper`.

Nothing on the default estimator's path imports this package.
"""
