"""Reference-based imputation of a randomised trial with a repeated continuous outcome."""
