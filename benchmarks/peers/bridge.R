# R's bridgesampling on draws that speed.py wrote. Arguments: method, problem, folder.
suppressMessages(library(bridgesampling))
arguments <- commandArgs(trailingOnly = TRUE)
numbers <- function(name) {
  path <- file.path(arguments[3], paste0(name, ".bin"))
  readBin(path, "double", file.size(path) / 8)
}
logsumexp <- function(x) { top <- max(x); top + log(sum(exp(x - top))) }

make_target <- function(name) {
  if (name == "twenty modes") {
    means <- matrix(numbers("means"), nrow = 2); first <- means[1, ]; second <- means[2, ]
    constant <- log(0.4 * pi)
    return(function(x, data) logsumexp(-50 * ((x[[1]] - first)^2 + (x[[2]] - second)^2)) - constant)
  }
  if (name == "skew-t mixture") {
    inverses <- t(matrix(numbers("inverses"), nrow = 10))
    offsets <- numbers("offsets"); skews <- numbers("skews"); df <- numbers("df")
    constants <- numbers("log_factors") + log(2) + lgamma(df / 2 + 5) - lgamma(df / 2) - 5 * log(df * pi)
    return(function(x, data) {
      z <- inverses %*% x - offsets
      logsumexp(constants - (df / 2 + 5) * log1p(.colSums(z * z, 10, 25) / df) +
        plogis(.colSums(skews * z, 10, 25), log.p = TRUE))
    })
  }
  if (name == "funnel") {
    constant <- 16 * log(2 * pi)
    return(function(x, data) {
      neck <- x[[1]]
      -0.5 * (neck^2 + (sum(x * x) - neck^2) * exp(-neck) + 15 * neck + constant)
    })
  }
  constant <- 100 * (7.5 * log(8) - lgamma(8)) - 49.5 * log(0.19)
  function(x, data) {
    names(x) <- NULL
    logs <- c(x[1], (x[-1] - 0.9 * x[-100]) / sqrt(0.19)) / sqrt(8)
    8 * sum(logs - exp(logs)) + constant
  }
}

target <- make_target(arguments[2])
draws <- array(numbers("draws"), rev(numbers("shape")))
labels <- paste0("x", seq_len(dim(draws)[1]))
bound <- setNames(rep(Inf, length(labels)), labels)
set.seed(1)
for (replicate in seq_len(dim(draws)[3])) {
  samples <- t(draws[, , replicate]); colnames(samples) <- labels
  began <- Sys.time()
  value <- tryCatch(
    bridge_sampler(samples, log_posterior = target, data = NULL, lb = -bound, ub = bound,
                   method = arguments[1], silent = TRUE)$logml,
    error = function(e) NaN)
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  cat(sprintf('RESULT {"value": %s, "seconds": %.6f}\n', if (is.finite(value)) sprintf("%.9f", value) else "NaN", seconds))
  flush(stdout())
}
