"""RingDevice, its placement on a chip, and the data published for Google's processors."""
