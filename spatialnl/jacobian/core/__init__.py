"""What the back ends share: their interface, W's spectrum, and compiling."""
