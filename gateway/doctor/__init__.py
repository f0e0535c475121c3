"""The checks behind `doctor`: why there is no data, and what to do about it."""
