"""SplineSAR, after Ay, Ayouba and Le Gallo."""
