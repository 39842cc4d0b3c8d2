"""Files: writing them safely, and reading JSON and tables of measured data."""
