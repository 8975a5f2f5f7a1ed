"""The largest models that jpalt takes. Compiling grows with each of these, and real tests stay far below them."""

MOST_PARAMETERS = 100
MOST_CAUSES = 32
MOST_STEPS = 2000
