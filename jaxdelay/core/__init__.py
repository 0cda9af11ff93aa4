"""Pure JAX: equations, history, noise, schemes and the one time loop."""
