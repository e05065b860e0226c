"""Hash families: a projection, a rule that turns its values into codes, and the order in which to probe."""
