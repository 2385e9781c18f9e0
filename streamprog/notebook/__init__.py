"""Plots, HTML summaries and progress for notebooks. It is given frames and text, never a Fleet."""
