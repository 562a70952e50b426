"""From a bank to leave-one-out statistics, per-class detectors and calibration."""
