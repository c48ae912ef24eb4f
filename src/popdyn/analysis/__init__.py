"""What is learnt from a posterior, for any model and any method of fitting."""
