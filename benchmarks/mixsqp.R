# Times mixsqp on one table. Arguments: a folder holding table.bin and weights.bin, and the shape.
# Prints, for each setting, the least time over two seconds of calls, and the weights found.
suppressMessages(library(mixsqp))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.integer(arguments[2])
columns <- as.integer(arguments[3])
table <- matrix(readBin(file.path(arguments[1], "table.bin"), "double", rows * columns), rows, byrow = TRUE)
weights <- readBin(file.path(arguments[1], "weights.bin"), "double", rows)
for (svd in c(1e-6, 0)) for (tolerance in c(1e-6, 1e-8)) {
  control <- list(verbose = FALSE, tol.svd = svd, convtol.sqp = tolerance)
  seconds <- c()
  while (sum(seconds) < 2) {
    start <- Sys.time()
    fit <- suppressWarnings(mixsqp(table, weights, control = control))
    seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
  }
  cat(min(seconds), sprintf("%.17g", fit$x), "\n")
}
