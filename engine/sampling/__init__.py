"""What every kind of problem shares: plans, the batch loop, random streams and Sobol points."""
