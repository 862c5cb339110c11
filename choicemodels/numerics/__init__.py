"""Internal numerical routines: arrays in, arrays out, with no pandas and no scikit-learn."""
