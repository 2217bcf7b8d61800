"""The brightest radio sources, for the default sky."""

# Right ascension and declination (J2000, degrees), flux at 150 MHz (Jy) and spectral index. The
# fluxes are round figures, good to some tens of per cent: a fit learns how far to trust them.
# Centaurus A is its inner lobes alone; the giant ones are part of the diffuse map.
BRIGHT_SOURCES = {
    "Cygnus A": (299.868, 40.734, 10500.0, -0.7),
    "Cassiopeia A": (350.866, 58.812, 9000.0, -0.75),
    "Centaurus A": (201.365, -43.019, 1600.0, -0.65),
    "Taurus A": (83.633, 22.015, 1400.0, -0.25),
    "Virgo A": (187.706, 12.391, 1200.0, -0.8),
    "Fornax A": (50.674, -37.208, 750.0, -0.8),
    "Hercules A": (252.784, 4.993, 500.0, -1.0),
    "Pictor A": (79.957, -45.779, 450.0, -0.8),
    "Hydra A": (139.524, -12.096, 350.0, -0.95),
    "3C 353": (260.117, -0.980, 270.0, -0.7),
    "3C 123": (69.268, 29.671, 260.0, -0.7),
    "PKS 2356-61": (359.768, -60.917, 150.0, -0.8),
    "PKS 2152-69": (329.275, -69.690, 130.0, -0.7),
    "PKS 1932-46": (293.986, -46.345, 90.0, -0.8),
    "3C 444": (333.607, -17.027, 80.0, -0.95),
}
