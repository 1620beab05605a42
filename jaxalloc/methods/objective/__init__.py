"""The objective at a design: its score, its derivatives in the weights, and its cone."""
