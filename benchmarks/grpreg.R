# Rscript grpreg.R FOLDER: times grpreg's group MCP on the problem there, and writes its path back.
library(grpreg)
setwd(commandArgs(TRUE)[1])
doubles <- function(name) readBin(name, "double", file.size(name) / 8)
y <- doubles("y.bin")
X <- matrix(doubles("X.bin"), length(y))
seconds <- Inf
for (run in 1:2) {
  took <- system.time(
    fit <- grpreg(X, y, doubles("groups.bin"), penalty = "grMCP", lambda = doubles("alphas.bin"))
  )
  seconds <- min(seconds, took[["elapsed"]])
}
writeBin(c(seconds, fit$beta), "path.bin")
