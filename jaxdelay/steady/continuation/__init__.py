"""Following equilibria as parameters change, and finding where their stability does.

`rests` writes the equations in coordinates without units, and `tracing` follows any
curve through those. `crossings` finds the roots that cross the imaginary axis along a
branch, and `diagram` puts branches together. `curves` follows such a crossing in two
parameters, and `normal_form` tells what kind of Hopf point one is.
"""
