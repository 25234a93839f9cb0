"""From stored values to samples."""
