"""An inverse Gaussian drift with a hidden age, on one channel or several."""
