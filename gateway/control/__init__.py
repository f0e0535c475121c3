"""Everything that transmits. docs/safety.md states the rules; `rules` holds them."""
