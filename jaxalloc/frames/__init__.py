"""Tables of candidates and model formulas in, a design table out."""
