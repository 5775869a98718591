"""The four JAGS models of Matter and Tyers (2019), in NumPyro. Lengths are in mm.

They are sampled by NUTS, which needs continuous parameters, so each fish's species and sex are summed out of the
likelihood and drawn afterwards.

Files:
    posterior_draws  Sampling a NumPyro model, and its diagnostics.
    length_priors    Mean lengths by species and sex, from carcasses.
    species_priors   The share of Chinook by date.
    length_mixture   The mixture of sonar lengths, which takes those two as priors.
    timing_curves    Run-timing curves, with a hierarchy over the years.
"""
