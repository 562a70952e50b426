"""The experiments of Vignotto and Engelke's paper."""
