"""How well a whole procedure predicts rows that it did not see."""
