"""What all models and all fits share: the public methods, and the way from a table to draws."""
