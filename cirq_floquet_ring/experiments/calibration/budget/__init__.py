"""What limits a circuit, before and after it is corrected."""
