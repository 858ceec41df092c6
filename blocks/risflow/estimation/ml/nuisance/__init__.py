"""What is in the samples besides the paths and the noise. Each is estimated from what the paths leave."""
