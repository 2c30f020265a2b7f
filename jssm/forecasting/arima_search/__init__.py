"""The search over orders behind `auto_arima`."""
