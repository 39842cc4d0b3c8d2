"""What a design's circuits should give, for any gate and noise, with derivatives."""
