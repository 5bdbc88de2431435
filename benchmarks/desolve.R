# Answers each line "system method end band rtol atol start..." with a line "seconds processor-seconds state...".

library(deSolve)
dyn.load(commandArgs(TRUE)[1])
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  words <- strsplit(line, " ")[[1]]
  numbers <- as.numeric(words[-(1:2)])
  end <- numbers[1]
  band <- numbers[2]
  arguments <- list(
    y = numbers[-(1:4)], times = c(0, end), parms = NULL, rtol = numbers[3], atol = numbers[4],
    dllname = "rates", initfunc = NULL, maxsteps = 1e5, ynames = FALSE,
    func = paste0(words[1], "_rate"), jacfunc = paste0(words[1], "_jacobian"), jactype = "fullusr"
  )
  if (band > 0) arguments[c("jactype", "bandup", "banddown")] <- list("bandusr", band, band)
  solver <- match.fun(words[2])
  sink(nullfile()) # a solver that gives up says so on the standard output
  used <- sum(proc.time()[1:2])
  began <- Sys.time()
  result <- tryCatch(suppressWarnings(do.call(solver, arguments)), error = function(e) NULL)
  ended <- Sys.time()
  used <- sum(proc.time()[1:2]) - used
  sink()
  finished <- !is.null(result) && isTRUE(all.equal(result[[nrow(result), 1]], end))
  state <- if (finished) result[nrow(result), -1] else NaN * arguments$y
  cat(sprintf("%.17g", c(as.numeric(ended - began, units = "secs"), used, state)), "\n")
  flush(stdout())
}
