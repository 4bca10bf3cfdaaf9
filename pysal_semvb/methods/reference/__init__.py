"""The methods that make no variational approximation: NUTS and maximum likelihood."""
