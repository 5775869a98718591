# The TMB side of the speed benchmark:  Rscript refit.R MODEL FRAMEWORK JOB
# Run in a folder that holds MODEL.cpp and the problem.R that speed.py writes.
# JOB is "first" (compile, fit and report, as a new user would) or "serve" (time what each line of input asks).
suppressPackageStartupMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
model <- arguments[1]
source("problem.R")  # data, parameters, lower, upper, phase

if (arguments[3] == "first") invisible(compile(paste0(model, ".cpp"), framework = arguments[2]))
invisible(dyn.load(dynlib(model)))
free <- phase > 0
block <- factor(rep(names(parameters), lengths(parameters)), names(parameters))
map <- lapply(split(ifelse(free, seq_along(free), NA), block), factor)
obj <- MakeADFun(data, parameters, map = map, DLL = model, silent = TRUE)
lower <- lower[free]
upper <- upper[free]
phase <- phase[free]
control <- list(iter.max = 5000, eval.max = 10000)

optimum <- function(x, scale = rep(1, length(x)), phases = sort(unique(phase))) {
  for (current in head(phases, -1)) {
    on <- phase <= current
    x[on] <- nlminb(x[on], function(v) obj$fn(replace(x, on, v)), function(v) obj$gr(replace(x, on, v))[on],
                    scale = scale[on], lower = lower[on], upper = upper[on], control = control)$par
  }
  nlminb(x, obj$fn, obj$gr, scale = scale, lower = lower, upper = upper, control = control)
}
with_ses <- function(scaled = FALSE) {
  found <- optimum(obj$par, if (scaled) sqrt(abs(diag(obj$he(obj$par)))) else rep(1, sum(free)))
  found$report <- sdreport(obj, found$par)
  found
}
base <- suppressWarnings(with_ses())
if (arguments[3] == "first") quit()

now <- function() as.numeric(Sys.time())
cases <- function(name, rows) matrix(readBin(paste0(name, ".bin"), "double", 1e8), nrow = rows)
changing <- function(name) function(input, scale) {
  obj$env$data[[name]] <- input
  optimum(base$par, scale, phases = max(phase))
}
inputs <- list(single = matrix(0), jitter = cases("jitter", length(free)),
               "leave-out" = cases("leave-out", length(data$y)), bootstrap = cases("bootstrap", length(data$y)))
refits <- list(single = function(input, scale) with_ses(setting == "scaled"),
               jitter = function(input, scale) optimum(input[free], scale),
               "leave-out" = changing("w"), bootstrap = changing("y"))
scales <- list(plain = rep(1, sum(free)), scaled = sqrt(abs(diag(obj$he(base$par)))))

# Its first answer says that it is ready. Then a line names a job, nlminb's scale (its default, or the base fit's
# curvature), the first case, and some seconds. The cases are taken in turn, and round again, for that long.
# The answer is the time taken and each objective.
cat("answer 0\n")
flush(stdout())
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  words <- strsplit(line, " ")[[1]]
  job <- words[1]
  setting <- words[2]
  obj$env$data$y <- as.double(data$y)
  obj$env$data$w <- as.double(data$w)
  objectives <- c()
  start <- now()
  while (now() - start < as.numeric(words[4])) {
    input <- inputs[[job]][, (as.numeric(words[3]) + length(objectives)) %% ncol(inputs[[job]]) + 1]
    found <- tryCatch(suppressWarnings(refits[[job]](input, scales[[setting]])$objective), error = function(e) NaN)
    objectives <- c(objectives, found)
  }
  cat("answer", sprintf("%.17g", c(now() - start, objectives)), "\n")
  flush(stdout())
}
