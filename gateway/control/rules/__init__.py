"""The decisions: pure, with time as an argument, and fully covered by tests/control.

Stopping is easy, energising is hard, and doubt means stop.
"""
