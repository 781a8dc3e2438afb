"""Binary, censored and count responses, as views of a latent spatial autoregression."""
