"""The five angles of one gate, from the counts of its calibration sequences."""
