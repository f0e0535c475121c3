"""Simulated packs and chargers that speak each protocol at its real periods."""
