"""Bayesian quantile regression and probit models for ordered outcomes."""
