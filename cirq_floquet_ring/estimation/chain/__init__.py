"""An open chain, from the populations of one excitation."""
