# Rscript mixture.R latent|integrated DRAWS CORES, in a folder with mixture.jags and the data.R that mixture.py writes.
suppressPackageStartupMessages(library(rjags))
arguments <- commandArgs(trailingOnly = TRUE)
source("data.R")
forms <- c(
  latent = "actual[i] ~ dnorm(size[species[i], sex[i]], true_precision[species[i], sex[i]])
            seen[i] ~ dnorm(intercept + slope * (actual[i] - centre), precision)",
  integrated = "seen[i] ~ dnorm(seen_mean[species[i], sex[i]], seen_precision[species[i], sex[i]])"
)
text <- gsub("LENGTH", forms[[arguments[1]]], sub("^#.*", "", readLines("mixture.jags")))

chain <- function(seed) {
  starts <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = seed, error = 55)
  model <- jags.model(textConnection(text), data, starts, n.adapt = 500, quiet = TRUE)
  update(model, 500, progress.bar = "none")
  watched <- c("total", "intercept", "slope", "error", "males", "size")
  draws <- as.matrix(coda.samples(model, watched, as.integer(arguments[2]), progress.bar = "none")[[1]])
  write.csv(draws, paste0("chain", seed, ".csv"), row.names = FALSE)
}
workers <- if (.Platform$OS.type == "unix") as.integer(arguments[3]) else 1
invisible(parallel::mclapply(1:4, chain, mc.cores = workers))
