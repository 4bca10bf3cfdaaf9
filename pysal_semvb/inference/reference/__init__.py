"""The methods that make no variational approximation: quadrature, NUTS and maximum likelihood."""
