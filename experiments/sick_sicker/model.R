# The Sick-Sicker cohort model, in base R. README.md describes it.
YEARS <- 30
P_DEATH <- 0.005

transitions <- function(params) {
  dies_sick <- 1 - (1 - P_DEATH)^params$hr_sick
  dies_sicker <- 1 - (1 - P_DEATH)^params$hr_sicker
  stays_sick <- max(0, 1 - 0.5 - params$p_sicker - dies_sick)
  moves <- rbind(
    healthy = c(1 - 0.15 - P_DEATH, 0.15, 0, P_DEATH),
    sick = c(0.5, stays_sick, params$p_sicker, dies_sick),
    sicker = c(0, 0, 1 - dies_sicker, dies_sicker),
    dead = c(0, 0, 0, 1)
  )
  # Near the top of the priors, the ways out of the sick state sum to more than 1.
  moves / rowSums(moves)
}

simulate <- function(params) {
  moves <- transitions(params)
  cohort <- c(1, 0, 0, 0)
  trace <- matrix(0, YEARS, 4, dimnames = list(NULL, rownames(moves)))
  for (year in 1:YEARS) {
    cohort <- cohort %*% moves
    trace[year, ] <- cohort
  }
  survival <- 1 - trace[, "dead"]
  prevalence <- (trace[, "sick"] + trace[, "sicker"]) / survival
  data.frame(year = 1:YEARS, survival, prevalence, share_sick = trace[, "sick"] / prevalence)
}
