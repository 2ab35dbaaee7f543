"""The sampler of the globals' posterior, and its checks on itself. It knows nothing of supernovae."""
