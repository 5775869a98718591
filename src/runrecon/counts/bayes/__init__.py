"""The four JAGS models of Matter and Tyers (2019), in NumPyro. Lengths are in mm."""
