"""What all fits share: likelihoods, derivatives, goodness of fit and tests for drift."""
