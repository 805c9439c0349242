"""What is measured on frames: observables, leading coefficients and the direct EPR."""
