"""The estimators that search for a maximum: by gradient, and by EM."""
