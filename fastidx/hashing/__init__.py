"""The papers' hash families: random projections, the rules that make codes of them, and tables of those codes."""
