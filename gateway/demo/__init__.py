"""The whole gateway on simulated devices."""
