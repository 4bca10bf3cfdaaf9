"""The default method: expectation propagation given the hyperparameters, integrated over them."""
