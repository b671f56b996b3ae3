"""What is assumed: kernels, encoders, the Indian buffet prior and the generative program."""
