"""How far a conclusion rests on "missing at random"."""
