# Rscript laplace.R DATA.csv REPEATS, in a folder that holds laplace.cpp.
# DATA.csv has the returns, then the volumes. Prints the least CPU time of a fit with standard
# errors, and its log-likelihood.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
if (!file.exists(dynlib("laplace"))) invisible(compile("laplace.cpp", flags = "-O2"))
dyn.load(dynlib("laplace"))

columns <- as.matrix(read.csv(arguments[1], header = FALSE))
size <- ncol(columns) / 2
r <- columns[, seq_len(size), drop = FALSE]
v <- columns[, size + seq_len(size), drop = FALSE]

fit <- function() {
  start <- list(
    mu_r = colMeans(r), mu_v = colMeans(v), log_sigma_rr = log(apply(r, 2, var)),
    slope = rep(0, size), log_noise = log(apply(v, 2, var) / 4), b = diag(0.5, size),
    root = diag(log(0.3), size)[upper.tri(diag(size), diag = TRUE)], lambda = 0 * r
  )
  model <- MakeADFun(list(r = r, v = v), start, random = "lambda", DLL = "laplace", silent = TRUE)
  lower <- rep(-Inf, length(model$par))
  lower[names(model$par) == "log_noise"] <- log(1e-4 * colMeans(v)^2)
  best <- nlminb(model$par, model$fn, model$gr, lower = lower,
                 control = list(iter.max = 1000, eval.max = 2000))
  # The errors of the parameters alone: sdreport would also compute those of the path.
  hessian <- optimHess(best$par, model$fn, model$gr)
  free <- best$par > lower
  list(loglik = -best$objective, errors = sqrt(diag(solve(hessian[free, free]))))
}

seconds <- Inf
for (each in seq_len(as.integer(arguments[2]))) {
  spent <- system.time(result <- suppressWarnings(fit()))
  seconds <- min(seconds, spent[["user.self"]] + spent[["sys.self"]])
}
cat(sprintf("\n%.4f %.4f\n", seconds, result$loglik))
