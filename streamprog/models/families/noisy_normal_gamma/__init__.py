"""Each unit has its own drift, diffusion and measurement noise (Xiao et al. 2020)."""
