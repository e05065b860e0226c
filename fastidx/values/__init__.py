"""The types of kept values: what they are, how they grow, and how one becomes another without loss."""
