"""Leslie and DeLury, with autocorrelation and a shared slope."""
