"""From a device's calibration to a problem."""
