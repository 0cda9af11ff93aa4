"""The mathematics: equations, their past, noise, schemes and the time loop."""
