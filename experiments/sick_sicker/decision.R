# The costs and quality-adjusted life years of model.R's cohort. README.md describes them.
source("model.R")

simulate <- function(params) {
  moves <- transitions(params)
  trace <- matrix(0, YEARS + 1, 4)
  trace[1, 1] <- 1
  for (year in 1:YEARS) trace[year + 1, ] <- trace[year, ] %*% moves
  treatment <- params$treated * params$cost_treatment
  costs <- c(params$cost_healthy, params$cost_sick + treatment, params$cost_sicker + treatment, 0)
  sick <- if (params$treated) params$utility_treated else params$utility_sick
  present_value <- (1 + params$discount)^-(0:YEARS) %*% trace
  list(
    cost = sum(present_value * costs),
    qalys = sum(present_value * c(1, sick, params$utility_sicker, 0)),
    yearly_cost = setNames(drop(trace %*% costs), 0:YEARS)
  )
}
