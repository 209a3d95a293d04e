"""The posterior of the parameters, by importance sampling with the estimated evidence."""
