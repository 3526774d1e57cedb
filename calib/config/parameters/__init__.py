"""Parameters and priors, as users declare them."""
