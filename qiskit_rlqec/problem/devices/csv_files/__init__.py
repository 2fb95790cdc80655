"""Readers of the calibration CSV, also after a spreadsheet has saved it."""
