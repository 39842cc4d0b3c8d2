"""Figures from arrays and tables. Results import this only when they are asked to plot."""
